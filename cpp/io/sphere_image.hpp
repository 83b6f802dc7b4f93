// The image of a tree on a sphere: the sphere's radius, and as the payload a kd-tree's whole image.
#pragma once

#include "io/image.hpp"

namespace pkd {

struct SphereImage {
  double radius;
  Words tree;
};

// write_tree() writes an image of `tree_words` to the same output.
void write_sphere_image(ImageOutput& output, double radius, size_t tree_words,
                        FunctionRef<void()> write_tree);
// The kd-tree's image has checks of its own, which are left to its reader.
SphereImage read_sphere_image(std::span<const uint8_t> bytes);

}  // namespace pkd
