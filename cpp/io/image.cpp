#include "io/image.hpp"

#include <algorithm>
#include <stdexcept>
#include <string>

namespace pkd {
namespace {

constexpr char kMagic[8] = {'\x89', 'P', 'K', 'D', '\r', '\n', '\x1a', '\n'};
constexpr uint32_t kVersion = 1;

struct Header {
  char magic[8];
  uint32_t version;
  ImageKind kind;
  uint64_t table_words;
  uint64_t payload_words;
  uint64_t table_checksum;
  uint64_t header_checksum;  // of the words before it
};

constexpr size_t kHeaderWords = sizeof(Header) / 8;
constexpr size_t kTrailerWords = 8;
static_assert(8 * kTrailerWords >= simd::kOverreadBytes);

std::string name_of(ImageKind kind) {
  if (kind == ImageKind::kKdTree) return "a KDTree";
  if (kind == ImageKind::kGeoTree) return "a GeoTree";
  return kind == ImageKind::kRTree ? "an RTree" : "an unknown kind of index";
}

[[noreturn]] void refuse(const std::string& why) { throw std::invalid_argument(why); }

}  // namespace

void require_intact(bool holds, const char* what) {
  if (!holds) refuse(std::string("the stored tree is corrupt: ") + what);
}

void ImageOutput::expect(size_t words) {
  if (write_ || words_.data()) return;
  require_memory(8 * double(words));
  words_ = Buffer<uint64_t>(words);
}

uint64_t* ImageOutput::next(size_t words) {
  if (write_) {
    if (used_) (*write_)({words_.data(), std::exchange(used_, 0)});
    words_.ensure(words);
  }
  return words_.data() + std::exchange(used_, used_ + words);
}

Buffer<uint64_t> ImageOutput::finish() {
  next(0);
  return write_ ? Buffer<uint64_t>() : std::move(words_);
}

size_t image_words(size_t table_words, size_t payload_words) {
  return kHeaderWords + table_words + payload_words + kTrailerWords;
}

ImageWriter::ImageWriter(ImageOutput& output, ImageKind kind, size_t table_words,
                         size_t payload_words)
    : output_(output), kind_(kind), payload_words_(payload_words) {
  output.expect(image_words(table_words, payload_words));
  start_ = output.next(kHeaderWords + table_words);
  next_ = start_ + kHeaderWords;
}

void ImageWriter::end_table() {
  const Words table(start_ + kHeaderWords, next_);
  Header header{{}, kVersion, kind_, table.size(), payload_words_, checksum(table), 0};
  std::ranges::copy(kMagic, header.magic);
  simd::store(start_, header);
  start_[kHeaderWords - 1] = checksum({start_, kHeaderWords - 1});
}

void ImageWriter::finish() { std::fill_n(output_.next(kTrailerWords), kTrailerWords, 0); }

ImageReader::ImageReader(std::span<const uint8_t> bytes, ImageKind kind) {
  if (bytes.empty()) refuse("not a pkdtree file: it is empty");
  if (std::memcmp(bytes.data(), kMagic, std::min(bytes.size(), sizeof kMagic)) != 0) {
    refuse("not a pkdtree file: it does not start with the magic number");
  }
  if (bytes.size() < sizeof(Header))
    refuse("the stored tree is truncated: its header is incomplete");
  const auto header = simd::load_as<Header>(bytes.data());
  // Before the checksum, since a later version may lay the rest out differently.
  if (header.version > kVersion) {
    refuse("the stored tree has format version " + std::to_string(header.version) +
           ", newer than the version " + std::to_string(kVersion) +
           " that this pkdtree reads: upgrade pkdtree");
  }
  const Words words(reinterpret_cast<const uint64_t*>(bytes.data()), bytes.size() / 8);
  require_intact(header.header_checksum == checksum(words.first(kHeaderWords - 1)),
                 "its header fails its checksum");
  require_intact(header.version > 0 && (header.table_words | header.payload_words) >> 56 == 0,
                 "its header is impossible");
  if (header.kind != kind)
    refuse("the stored tree is " + name_of(header.kind) + ", not " + name_of(kind));
  const size_t expected =
      8 * (kHeaderWords + header.table_words + header.payload_words + kTrailerWords);
  if (bytes.size() < expected) {
    refuse("the stored tree is truncated: it has " + std::to_string(bytes.size()) + " of its " +
           std::to_string(expected) + " bytes");
  }
  require_intact(bytes.size() == expected, "other data follows it");
  require_intact(
      std::ranges::all_of(words.last(kTrailerWords), [](uint64_t word) { return word == 0; }),
      "its trailer is not zero");
  table_ = words.subspan(kHeaderWords, header.table_words);
  payload_ = words.subspan(kHeaderWords + header.table_words, header.payload_words);
  require_intact(header.table_checksum == checksum(table_), "its table fails its checksum");
}

}  // namespace pkd
