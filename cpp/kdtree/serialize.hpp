// A kd-tree as an image, for files and pickles. docs/file-format.md describes it.
#pragma once

#include "io/image.hpp"
#include "kdtree/tree.hpp"

namespace pkd {

Buffer<uint64_t> write_image(const Tree& tree, Workers workers);

struct StoredTree {
  Storage storage;
  Settings settings;
  Id issued;
  size_t points_rebuilt;
};

// The leaves stay in `bytes`, which `owner` keeps alive, and each is verified when first read.
StoredTree read_image(std::span<const uint8_t> bytes, std::shared_ptr<void> owner);

}  // namespace pkd
