#include "search/neighbor_list/neighbor_list.hpp"

#include <numeric>
#include <stdexcept>
#include <string>

#include "base/instrumentation.hpp"
#include "search/neighbor_list/forecast.hpp"
#include "search/neighbor_list/skin.hpp"

namespace pkd {
namespace {

using Wraps = std::vector<Buffer<Shift>>;  // for each system

// Systems run side by side, and each may use more threads within.
template <class F>
void for_each_system(const Geometry& geometry, Workers workers, const F& f) {
  constexpr size_t kPointsPerTask = 256;
  const size_t systems = geometry.systems();
  if (systems == 1) return f(size_t{0});
  const size_t points = geometry.points().size;
  const size_t block = std::max<size_t>(1, kPointsPerTask * systems / (points + 1));
  parallel_blocks(systems, block, workers.threads(points, kPointsPerTask),
                  [&](size_t begin, size_t end, size_t /*thread*/) {
                    for (size_t system = begin; system < end; ++system) f(system);
                  });
}

std::shared_ptr<const NeighborSearch> search_anew(const std::shared_ptr<const Geometry>& geometry,
                                                  const NeighborOptions& options, Workers workers) {
  constexpr size_t kCheckEvery = size_t{1} << 28;  // bytes; asking the system reads several files
  NeighborSearch search{geometry, options.skin, options.sort,
                        std::vector<PairCandidates>(geometry->systems())};
  std::atomic<size_t> total{0};
  for_each_system(*geometry, workers, [&](size_t at) {
    const System system = geometry->system(at);
    try {
      search.systems[at] = find_candidates(*geometry, system, options.skin, options.sort, workers);
    } catch (const std::invalid_argument& error) {
      if (!geometry->is_batch) throw;
      throw std::invalid_argument("in system " + std::to_string(system.number) + ", " +
                                  error.what());
    }
    const size_t bytes = search.systems[at].numbers.size() * size_t(search.systems[at].bytes_each);
    const size_t before = total.fetch_add(bytes);
    if (before / kCheckEvery == (before + bytes) / kCheckEvery) return;
    // This reduces every cell again, so it waits until the list is long.
    if (before < kCheckEvery) require_room_by_density(*geometry, options.skin, workers);
    require_memory(double(before + bytes));
  });
  count_work(work_done.neighbor_searches, 1);
  return std::make_shared<const NeighborSearch>(std::move(search));
}

std::optional<Wraps> wraps_if_reusable(const NeighborSearch& search, const Geometry& now, bool sort,
                                       Workers workers) {
  if ((sort && !search.sorted) || !now.is_laid_out_like(*search.geometry)) return std::nullopt;
  Wraps wraps(now.systems());
  std::atomic<bool> is_valid{true};
  for_each_system(now, workers, [&](size_t at) {
    if (!is_valid) return;
    std::optional<Buffer<Shift>> found =
        wraps_if_still_valid(*search.geometry, now, at, search.systems[at], search.skin, workers);
    found ? void(wraps[at] = std::move(*found)) : void(is_valid = false);
  });
  return is_valid ? std::optional(std::move(wraps)) : std::nullopt;
}

// The candidates of all the systems, in pieces, and where the pairs of each piece go.
class Pieces {
 public:
  Pieces(const Geometry& geometry, const NeighborSearch& search, const Wraps& wraps,
         Workers workers)
      : geometry_(geometry), search_(search), wraps_(wraps), workers_(workers) {
    for (const PairCandidates& system : search.systems) {
      firsts_.push_back(places_.size() - 1);
      for (size_t at = 0; at < system.numbers.size(); at += PairWriter::kPiece)
        places_.push_back(places_.back() +
                          std::min(PairWriter::kPiece, system.numbers.size() - at));
    }
  }

  // Until this is called, each candidate is taken for a pair.
  void count() {
    for_each([&](const PairWriter& writer, size_t piece, size_t at) {
      places_[at + 1] = writer.count(piece);
    });
    std::partial_sum(places_.begin(), places_.end(), places_.begin());
  }

  // Returns nothing if there were fewer pairs than places.
  std::optional<PairColumns> write() {
    const size_t pairs = places_.back();
    require_memory(double(pairs) * double(pair_bytes(geometry_.dims)));
    PairColumns columns{Buffer<Id>(pairs), Buffer<Id>(pairs), Buffer<Shift>(pairs * geometry_.dims),
                        Buffer<double>(pairs)};
    const auto touch = [&](const auto&... column) {
      (touch_pages(column.data(), column.span().size_bytes(),
                   workers_.threads(pairs, kStreamGrain)),
       ...);
    };
    touch(columns.i, columns.j, columns.shifts, columns.distances);
    std::atomic<bool> has_gaps{false};
    for_each([&](const PairWriter& writer, size_t piece, size_t at) {
      if (!has_gaps && places_[at] + writer.write(piece, columns, places_[at]) != places_[at + 1])
        has_gaps = true;
    });
    return has_gaps ? std::nullopt : std::optional(std::move(columns));
  }

 private:
  // Calls f(writer, the piece's number in its system, its number among all).
  template <class F>
  void for_each(const F& f) {
    for_each_system(geometry_, workers_, [&](size_t at) {
      const PairCandidates& candidates = search_.systems[at];
      const size_t pieces = ceil_div(candidates.numbers.size(), PairWriter::kPiece);
      if (pieces == 0) return;
      const size_t threads = workers_.threads(pieces, 4);
      // That of a small system is made again, since keeping them all would leave the cache.
      std::optional<PairWriter> own;
      std::optional<PairWriter>& writer = geometry_.systems() == 1 ? only_writer_ : own;
      if (!writer) {
        writer.emplace(geometry_, geometry_.system(at), candidates,
                       wraps_.empty() ? std::span<const Shift>() : wraps_[at].span(), threads);
      }
      parallel_for(pieces, threads, [&](size_t piece, size_t /*thread*/) {
        f(*writer, piece, firsts_[at] + piece);
      });
    });
  }

  const Geometry& geometry_;
  const NeighborSearch& search_;
  const Wraps& wraps_;
  Workers workers_;
  std::vector<size_t> firsts_;  // each system's first piece
  std::vector<size_t> places_{0};
  std::optional<PairWriter> only_writer_;
};

}  // namespace

NeighborList neighbor_list(const AnyRows& points, const NeighborOptions& options,
                           std::shared_ptr<const NeighborSearch> previous, Workers workers) {
  const auto geometry = std::make_shared<const Geometry>(points, options, workers);
  const std::optional<Wraps> reused =
      previous ? wraps_if_reusable(*previous, *geometry, options.sort, workers) : std::nullopt;
  const std::shared_ptr<const NeighborSearch> search =
      reused ? std::move(previous) : search_anew(geometry, options, workers);
  const ProgressPhase phase("measuring pairs");
  const Wraps none;
  Pieces pieces(*geometry, *search, reused ? *reused : none, workers);
  // Without a skin, only a pair within rounding of the cutoff can be a candidate in vain.
  std::optional<PairColumns> pairs = search->skin == 0 ? pieces.write() : std::nullopt;
  if (!pairs) {
    pieces.count();
    pairs = pieces.write();
  }
  if (!pairs) throw std::logic_error("the pairs that were counted were not all written");
  return {std::move(*pairs), geometry, options.skin > 0 ? search : nullptr};
}

}  // namespace pkd
