// Clusters are numbered from 0, in the order of their first rows.
#pragma once

#include "base/id_set.hpp"
#include "base/parallel_algorithms.hpp"

namespace pkd {

inline constexpr Id kNoise = -1;

// Item i is in group_of(i), which is below `groups` or is kNoise, and stands for row row_of(i) of
// the input. This sets labels[i] to its group's number. Both functions may read labels[i].
template <class GroupOf, class RowOf>
void number_by_first_row(std::span<Id> labels, size_t groups, size_t threads,
                         const GroupOf& group_of, const RowOf& row_of) {
  const Buffer<Id> first_rows(groups);
  parallel_fill(first_rows.data(), groups, threads, INT64_MAX);
  parallel_each(labels.size(), threads, [&](size_t i) {
    const Id group = group_of(i);
    if (group != kNoise) lower_atomically(first_rows[size_t(group)], row_of(i));
    labels[i] = group;
  });
  const Buffer<Id> in_use = parallel_filter(
      groups, threads, [&](size_t group) { return first_rows[group] != INT64_MAX; },
      [&](size_t group) { return first_rows[group]; });
  const IdSet order(in_use.span(), {int64_t(threads)});
  parallel_each(labels.size(), threads, [&](size_t i) {
    if (labels[i] != kNoise) labels[i] = Id(order.rank(first_rows[size_t(labels[i])]));
  });
}

// The same for a label for each row, below `groups`.
inline void number_by_first_row(std::span<Id> labels, size_t groups, size_t threads) {
  number_by_first_row(
      labels, groups, threads, [&](size_t row) { return labels[row]; },
      [](size_t row) { return Id(row); });
}

}  // namespace pkd
