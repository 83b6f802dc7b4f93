#include "io/labeled_image.hpp"

#include <array>

#include "base/parallel_algorithms.hpp"

namespace pkd {

using EightLetters = std::array<char, 8>;

Buffer<uint64_t> write_labeled_image(const LabeledImage& contents, size_t threads) {
  const size_t words = (contents.labels.size() + 7) / 8;
  ImageWriter writer(ImageKind::kLabeled, words, contents.index.size());
  for (size_t word = 0; word < words; ++word) {
    EightLetters letters;
    letters.fill(' ');
    contents.labels.copy(letters.data(), 8, 8 * word);
    writer.put(letters);
  }
  parallel_copy(contents.index.data(), contents.index.size(), threads, writer.payload());
  return writer.finish();
}

LabeledImage read_labeled_image(std::span<const uint8_t> bytes) {
  ImageReader reader(bytes, ImageKind::kLabeled);
  std::string labels;
  while (reader.table_left() > 0) labels.append(reader.get<EightLetters>().data(), 8);
  return {labels, reader.payload()};
}

}  // namespace pkd
