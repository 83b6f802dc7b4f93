#include "search/knn/packet_search.hpp"

#include "search/knn/exact_neighbors.hpp"
#include "search/knn/periodic_images.hpp"
#include "search/packet_walk.hpp"
#include "search/planner.hpp"

namespace pkd {
namespace {

template <size_t D>
class NearestPackets final : public PacketSearch {
 public:
  NearestPackets(const Tree& tree, Mask mask, double upper_bound, const ResultWriter& writer)
      : period_(tree.settings().period),
        writer_(writer),
        root_(tree.storage().root()),
        walk_(tree.storage()),
        filter_(tree.storage(), mask, writer.k, upper_bound, extent_of(tree), !period_.empty()),
        exact_(filter_, writer, upper_bound) {
    filter_.set_capacity(std::bit_ceil(PacketBackOff::usual_candidates(writer.k)));
  }

  unsigned answer(const Packet& packet) override {
    if (back_off_.skips() || !filter_.in_range(packet)) return packet.used();
    for (size_t lane = 0; lane < packet.size; ++lane) writer_.prefetch(packet.tags[lane]);
    Search search = find_candidates(packet);
    for (; filter_.overflowed(); search = find_candidates(packet)) {
      if (filter_.capacity() >= PacketBackOff::most_candidates(writer_.k, Lanes::kCount)) {
        back_off_.note_failure();
        return packet.used();
      }
      filter_.set_capacity(2 * filter_.capacity());
    }
    back_off_.note_success();
    const size_t dims = filter_.dims();
    const unsigned lanes = packet.used() & ~search.declined;
    note_ties(search.wrapped ? exact_.write(Minkowski(dims, 2, period_), packet, lanes)
                             : exact_.write(Euclidean<D>(dims), packet, lanes));
    return search.declined;
  }

 private:
  struct Search {
    bool wrapped = false;  // some candidates may lie across a face of the periodic cell
    unsigned declined = 0;
  };

  Search find_candidates(const Packet& packet) {
    filter_.start(packet);
    walk_.descend(
        packet, filter_.dims(),
        [&](const Node& home, unsigned /*lanes*/) { filter_.home_leaf(home); },
        [&] {
          filter_.rank_some();
          return filter_.farthest_reach();
        });
    walk(packet);
    const Search search = period_.empty() || filter_.overflowed() ? Search{} : walk_images(packet);
    filter_.rank_all();
    return search;
  }

  [[gnu::noinline]] void walk(const Packet& packet) { walk_.run(packet, filter_.dims(), filter_); }

  Search walk_images(const Packet& packet) {
    const PeriodicImages images(packet, period_, filter_.reach());
    images.for_each([&](const Packet& image, unsigned lanes) {
      filter_.set_origin(image);
      walk_.push(root_, lanes);
      walk(image);
    });
    return {images.any(), images.too_wide()};
  }

  // Keeping more keys costs less than taking the slow way for over an eighth of the lanes, packet
  // after packet. So each such lane adds eight to a debt, of which each lane pays off one.
  void note_ties(unsigned tied_lanes) {
    constexpr size_t kMostDebt = 32 * Lanes::kCount;  // several packets of nothing but ties
    tie_debt_ += 8 * size_t(std::popcount(tied_lanes));
    tie_debt_ -= std::min(tie_debt_, Lanes::kCount);
    if (tie_debt_ <= kMostDebt) return;
    filter_.keys.widen(writer_.k);
    tie_debt_ = 0;
  }

  std::span<const double> period_;
  const ResultWriter& writer_;
  const Node& root_;
  size_t tie_debt_ = 0;
  PacketBackOff back_off_;
  PacketWalk walk_;
  FloatFilter<D> filter_;
  ExactNeighbors<D> exact_;
};

}  // namespace

double extent_of(const Tree& tree) {
  const Box box = box_of(tree.storage().root(), tree.dims());
  double extent = 0;
  for (size_t d = 0; d < tree.dims(); ++d) extent = std::max(extent, box.hi[d] - box.lo[d]);
  for (const double length : tree.settings().period) {
    if (length < kInfinity) extent = std::max(extent, length);
  }
  return extent > 0 ? extent : 1;
}

std::unique_ptr<PacketSearch> make_nearest_packets(const Tree& tree, Mask mask, double upper_bound,
                                                   const ResultWriter& writer) {
  if (tree.dims() == 2) return std::make_unique<NearestPackets<2>>(tree, mask, upper_bound, writer);
  if (tree.dims() == 3) return std::make_unique<NearestPackets<3>>(tree, mask, upper_bound, writer);
  return std::make_unique<NearestPackets<0>>(tree, mask, upper_bound, writer);
}

}  // namespace pkd
