// Clustering on the modules (section 6 of the PIM-kd-tree paper). The results equal the CPU's.
#pragma once

#include "cluster/dbscan/dbscan.hpp"
#include "cluster/peaks/density_peaks.hpp"
#include "pim/machine/transport.hpp"

namespace pkd::pim {

// The options must suit the grid.
Clustering dbscan(const std::shared_ptr<Machine>& machine, Rows<double> points,
                  const DbscanOptions& options, Workers workers);

DecisionGraph decision_graph(const std::shared_ptr<Machine>& machine, Rows<double> points,
                             double d_cut, Workers workers);

Buffer<Id> label_peaks(const std::shared_ptr<Machine>& machine, std::span<const Id> parent,
                       std::span<const int64_t> density, std::span<const Id> centers,
                       double min_density, Workers workers);

}  // namespace pkd::pim
