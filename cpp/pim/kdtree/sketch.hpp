// The top of a subtree, built by the host on a sample. Its leaves are buckets.
#pragma once

#include "pim/kdtree/records.hpp"

namespace pkd::pim {

class Sketch {
 public:
  // Samples for each bucket, whose share is then within about an eighth of even.
  static constexpr size_t kOversampling = 64;

  struct Entry {
    size_t axis = 0;
    double split = 0;
    size_t right = 0;  // 0 for a bucket
    size_t bucket = 0;
  };

  // Ties may leave it with fewer buckets.
  Sketch(Rows<double> samples, size_t buckets, const Memory& memory);

  // The tagged rows of each bucket.
  [[nodiscard]] std::vector<Message> distribute(Rows<double> rows) const;

  std::vector<Entry> entries;  // in preorder
  size_t bucket_count = 0;

 private:
  void divide(std::span<const double*> points, size_t buckets, size_t dims);

  const Memory& memory_;
};

}  // namespace pkd::pim
