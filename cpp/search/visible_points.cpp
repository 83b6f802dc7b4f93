#include "search/visible_points.hpp"

#include <string>

#include "kdtree/build.hpp"
#include "kdtree/kept_rows.hpp"

namespace pkd {

void require_mask_fits(const Tree& tree, const SearchOptions& options) {
  if (!options.mask || options.mask->size() == size_t(tree.issued())) return;
  throw std::invalid_argument("mask must have length n = " + std::to_string(tree.issued()) +
                              ", not " + std::to_string(options.mask->size()));
}

std::unique_ptr<Tree> tree_of_visible_points(const Tree& tree, const SearchOptions& options,
                                             Balance balance, Workers workers) {
  const auto keep = [mask = options.mask](const Id* ids, size_t count) {
    if (!mask) return simd::low_bits(count);
    uint64_t kept = 0;
    while (count-- > 0) kept = 2 * kept + ((*mask)[size_t(ids[count])] != 0);
    return kept;
  };
  return tree.storage().with_precision([&]<class T>(T) {
    const Buffer<T> all = kept_rows<T>(tree.storage(), keep, workers);
    return std::make_unique<Tree>(
        build_storage(Rows<T>::tagged(all, tree.dims()), balance, workers),
        Settings{balance, tree.settings().period}, tree.issued(), 0);
  });
}

}  // namespace pkd
