// An index's image inside another, whose table is a text that says how the points were labelled.
#pragma once

#include <string>

#include "io/image.hpp"

namespace pkd {

struct LabeledImage {
  std::string labels;
  Words index;
};

Buffer<uint64_t> write_labeled_image(const LabeledImage& contents, size_t threads);
// The index's image has checks of its own, which are left to its reader.
LabeledImage read_labeled_image(std::span<const uint8_t> bytes);

}  // namespace pkd
