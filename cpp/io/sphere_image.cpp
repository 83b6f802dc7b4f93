#include "io/sphere_image.hpp"

#include <cmath>

namespace pkd {

void write_sphere_image(ImageOutput& output, double radius, size_t tree_words,
                        FunctionRef<void()> write_tree) {
  ImageWriter writer(output, ImageKind::kGeoTree, 1, tree_words);
  writer.put(radius);
  writer.end_table();
  write_tree();
  writer.finish();
}

SphereImage read_sphere_image(std::span<const uint8_t> bytes) {
  ImageReader reader(bytes, ImageKind::kGeoTree);
  const auto radius = reader.get<double>();
  require_intact(radius > 0 && std::isfinite(radius), "its sphere's radius is impossible");
  require_intact(reader.table_left() == 0, "its table holds more than a radius");
  return {radius, reader.payload()};
}

}  // namespace pkd
