// Chooses how a batch is searched. A guess made in advance can be wrong by a hundred times, so each
// choice starts the cheap way under a budget: what the other way would cost.
#pragma once

#include "kdtree/tree.hpp"
#include "search/options.hpp"

namespace pkd {

// Below this, the tree prunes well on any data.
inline constexpr size_t kLeastScannedDims = 7;

// Which of one thread's queries try the tree. A try may cost what the scan would, so it loses at
// most half. Tries stop once they have lost more than they have saved, and each query that then
// goes without earns a little towards the next.
class TreeOrScan {
 public:
  // In points that a walk comes to.
  explicit TreeOrScan(double scan_cost)
      : scan_cost_(scan_cost), credit_(kMostCredit / 2 * scan_cost) {}

  // Returns whether search(), which uses this traversal, was run to its end.
  template <class Traversal, class Search>
  PKD_INLINE bool walks(Traversal& traversal, const Search& search) {
    if (credit_ <= 0) {
      credit_ += scan_cost_ / wait_;
      return false;
    }
    const size_t before = traversal.measured();
    traversal.allow(size_t(scan_cost_));
    search();
    const double saved =
        (traversal.gave_up() ? 0 : scan_cost_) - double(traversal.measured() - before);
    credit_ = std::min(credit_ + saved, kMostCredit * scan_cost_);
    wait_ = traversal.gave_up() ? std::min(2 * wait_, kLongestWait) : kShortestWait;
    return !traversal.gave_up();
  }

 private:
  // Queries between tries. A walk that is out of cache can cost several times its budget.
  static constexpr double kShortestWait = 24;
  static constexpr double kLongestWait = 384;
  static constexpr double kMostCredit = 4;  // scans, so that a change in the queries shows soon

  double scan_cost_;
  double credit_;
  double wait_ = kShortestWait;
};

// The budget of a query that might be scanned instead, or nothing if the tree is sure to win.
std::optional<double> scan_budget(const Tree& tree, std::span<const double> period,
                                  const SearchOptions& options, size_t queries, size_t k);

// The points that a search for k neighbours comes to on uniform data, which is about the worst.
double expected_walk(const Tree& tree, size_t k);

// Threads for queries that each come to this many points.
size_t query_threads(const Tree& tree, const SearchOptions& options, size_t queries, double points,
                     Workers workers);

// Calls search(tree, options). If a mask wastes more of that than it takes to build a tree of the
// points that it keeps, the search starts again on such a tree, with no mask.
void search_kept_points(const Tree& tree, const SearchOptions& options, size_t queries, size_t k,
                        Workers workers,
                        FunctionRef<void(const Tree&, const SearchOptions&)> search);

// Whether a search between two trees should take its queries from the second. Each query costs a
// walk, however little it finds.
inline bool second_leads(const Tree& first, const Tree& second) {
  constexpr size_t kWorthTurning = 4;    // times as large; the pairs must then be sorted again
  constexpr size_t kSecondSearch = 128;  // queries that cost what setting one up does
  return first.size() > kWorthTurning * second.size() + kSecondSearch;
}

}  // namespace pkd
