#include "cluster/hierarchy/blank_rows.hpp"

#include <algorithm>

namespace pkd {

void BlankRows::separate(std::span<Edge> edges) const {
  if (rows.empty()) return;
  for (Edge& edge : edges) {
    if (std::ranges::binary_search(rows, edge.from) && std::ranges::binary_search(rows, edge.to))
      edge.weight = edge.distance = chords.reach(1);
  }
  std::sort(edges.begin(), edges.end());
}

void BlankRows::join_last(std::span<Edge> edges) const {
  if (rows.empty()) return;
  const auto is_blank = [this](uint32_t row) { return std::ranges::binary_search(rows, row); };
  const double height = chords.reach(1);
  const auto first = std::ranges::find_if(
      edges, [&](const Edge& edge) { return is_blank(edge.from) != is_blank(edge.to); });
  if (first != edges.end() && first->weight <= height) {
    // Whatever was joined through a blank row is joined through the other end of this edge instead.
    const uint32_t hub = is_blank(first->from) ? first->to : first->from;
    for (Edge& edge : edges) {
      const bool both = is_blank(edge.from) && is_blank(edge.to);
      if (both || &edge == &*first) {
        // Of the copies of a point, the lowest is the one that is joined to all the rest.
        edge = {height, kInfinity, hub, is_blank(edge.to) ? edge.to : edge.from};
      } else if (is_blank(edge.from) || is_blank(edge.to)) {
        (is_blank(edge.from) ? edge.from : edge.to) = hub;
      }
    }
  }
  separate(edges);
}

}  // namespace pkd
