// The top of a tree that is too large for memory, whose subtrees are kept as files called tiles.
//
// Only the tiles' boxes are stored. The skeleton above them is derived from those boxes, as evenly
// as they allow, so it stays shallow without any tile being rewritten. Answers rest on the boxes
// alone: the tile that a point is sieved to decides only how much work there is.
#pragma once

#include "kdtree/storage.hpp"

namespace pkd {

// Cuts the samples into `count` equal shares, or fewer if ties prevent that. Returns the box of
// each, as its lows and then its highs. No samples give the empty box.
std::vector<double> boxes_of_shares(Rows<double> samples, size_t count);

// Some rows of a batch for each tile, ascending.
struct RowsByTile {
  std::vector<std::vector<Id>> rows;
  size_t end;  // the rows from here on have not been looked at
};

class Atlas {
 public:
  struct Run {
    size_t tile;
    size_t begin;
    size_t end;
  };

  // There is at least one box, and only a lone one may be empty. The other two are as in a tree's
  // Settings and in SearchOptions.
  Atlas(Boxes tiles, std::vector<double> period, double sphere);

  [[nodiscard]] size_t dims() const { return skeleton_.dims(); }
  [[nodiscard]] size_t height() const { return height_; }

  // Groups the rows by the tile that they fall in, in their order, and writes their numbers.
  template <class T>
  std::vector<Run> sieve(Rows<T> rows, T* out, Id* numbers) const;

  // The next two start at row `first`, and stop once they have found a few million rows.
  // The balls that may reach each tile but `home`. There is one radius, or one for each row.
  [[nodiscard]] RowsByTile reached(const AnyRows& centers, std::span<const double> radii, double p,
                                   std::optional<size_t> home, size_t first) const;
  // The boxes that meet each tile.
  [[nodiscard]] RowsByTile met(Boxes boxes, size_t first) const;

  // The largest subtrees of the skeleton that have several tiles, but at most `most` points.
  [[nodiscard]] std::vector<std::vector<Id>> small_subtrees(std::span<const int64_t> sizes,
                                                            int64_t most) const;

 private:
  // A box around the tile that no other tile enters. It is empty if tiles overlap there.
  [[nodiscard]] std::vector<double> cell_of(size_t tile) const;

  // A leaf is a tile, with that tile's number as its capacity. A node's size counts tiles. Tiles
  // that no plane parts, as when copies of one point fill several, are below a split of NaN.
  Storage skeleton_;
  std::vector<Id> order_;  // the tiles from left to right
  std::vector<double> period_;
  double sphere_;
  size_t height_ = 0;
};

}  // namespace pkd
