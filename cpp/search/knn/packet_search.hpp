// The Euclidean k nearest neighbours of a packet of queries: found in float32, settled in float64.
#pragma once

#include "search/knn/result_writer.hpp"
#include "search/packet.hpp"

namespace pkd {

class PacketSearch {
 public:
  // Beyond this, a key has too few bits left for the distance.
  static constexpr size_t kMostK = 1024;

  // Whether packets can answer such a call.
  static bool suits(const Tree& tree, const KnnOptions& options);
  static std::unique_ptr<PacketSearch> make(const Tree& tree, const KnnOptions& options,
                                            const ResultWriter& writer);
  virtual ~PacketSearch() = default;

  // Writes the queries' results. Returns the lanes that float32 cannot serve, which the caller
  // must search one by one.
  virtual unsigned answer(Packet& packet) = 0;
};

}  // namespace pkd
