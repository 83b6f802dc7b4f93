// The container that every saved index and pickle uses: a header, a table that is read whole, and
// a payload that may stay in a mapped file. docs/file-format.md describes it; it must never change
// without a new version.
#pragma once

#include <bit>
#include <cstdint>
#include <memory>
#include <optional>
#include <span>

#include "base/function_ref.hpp"
#include "base/memory.hpp"
#include "base/simd.hpp"

namespace pkd {

static_assert(std::endian::native == std::endian::little, "images are little-endian");

using Words = std::span<const uint64_t>;

// Every step is invertible, so any change to a single word shows.
inline uint64_t checksum(Words words, uint64_t seed = 0) {
  uint64_t sum = seed + words.size();
  for (const uint64_t& word : words)
    sum = (std::rotl(sum, 29) ^ simd::load_as<uint64_t>(&word)) * 0x9e3779b97f4a7c15;
  return sum;
}

// Throws std::invalid_argument unless the condition holds.
void require_intact(bool holds, const char* what);

// NOLINTNEXTLINE(performance-enum-size): the format fixes it
enum class ImageKind : uint32_t { kKdTree = 1, kRTree = 2, kGeoTree = 3 };

// Where an image goes: whole into memory, or piece by piece to a function.
class ImageOutput {
 public:
  using Write = FunctionRef<void(Words)>;

  ImageOutput() = default;
  explicit ImageOutput(Write write) : write_(write) {}

  // The most words that a piece should have.
  [[nodiscard]] size_t piece_words() const { return write_ ? size_t{1} << 19 : SIZE_MAX; }
  // Says how long the image is. Later calls are those of an image inside it.
  void expect(size_t words);
  // Room for the next piece. If pieces go to a function, the one before must be complete.
  uint64_t* next(size_t words);
  // Returns the image, unless it has gone to a function.
  Buffer<uint64_t> finish();

 private:
  std::optional<Write> write_;
  Buffer<uint64_t> words_;
  size_t used_ = 0;
};

// The length of a whole image.
size_t image_words(size_t table_words, size_t payload_words);

// Call put() for each word of the table, and then end_table(). The payload goes straight to the
// output, and finish() comes last.
class ImageWriter {
 public:
  ImageWriter(ImageOutput& output, ImageKind kind, size_t table_words, size_t payload_words);

  // Adds an 8-byte value to the table.
  template <class T>
  void put(T value) {
    *next_++ = std::bit_cast<uint64_t>(value);
  }
  void end_table();
  void finish();

 private:
  ImageOutput& output_;
  ImageKind kind_;
  size_t payload_words_;
  uint64_t* start_;
  uint64_t* next_;
};

class ImageReader {
 public:
  // Checks the header and the table. The bytes must be 8-byte aligned.
  ImageReader(std::span<const uint8_t> bytes, ImageKind kind);

  // Takes an 8-byte value from the table.
  template <class T = uint64_t>
  T get() {
    require_intact(!table_.empty(), "its table ends too soon");
    return std::bit_cast<T>(std::exchange(table_, table_.subspan(1)).front());
  }
  [[nodiscard]] size_t table_left() const { return table_.size(); }
  // Readable for simd::kOverreadBytes past its end.
  [[nodiscard]] Words payload() const { return payload_; }

 private:
  Words table_;
  Words payload_;
};

}  // namespace pkd
