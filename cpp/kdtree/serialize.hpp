// A kd-tree as an image, for files and pickles. docs/file-format.md describes it.
#pragma once

#include "io/image.hpp"
#include "kdtree/tree.hpp"

namespace pkd {

// The image of a tree that does not change meanwhile.
class TreeImage {
 public:
  explicit TreeImage(const Tree& tree);

  [[nodiscard]] size_t words() const { return image_words(table_words_, payload_words_); }
  void write(ImageOutput& output, Workers workers) const;

 private:
  void write_table(ImageWriter& writer) const;

  const Tree& tree_;
  size_t table_words_;
  size_t payload_words_ = 0;
  std::vector<Storage::Part> leaves_;  // each with its offset in the payload
};

struct StoredTree {
  Storage storage;
  Settings settings;
  Id issued;
  size_t points_rebuilt;
};

// The leaves stay in `bytes`, which `owner` keeps alive, and each is verified when first read.
StoredTree read_image(std::span<const uint8_t> bytes, std::shared_ptr<void> owner);

}  // namespace pkd
