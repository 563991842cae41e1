#pragma once

#include <cstdint>

// How likely a file is to lose data. The figures for one group and for groups with nodes of their
// own follow Schwarz, "Generalized Reed Solomon Codes for Erasure Correction in SDDS", section 2.
namespace lhrs {

inline constexpr double kHoursPerYear = 8760;
// An assumption: a node loses its contents, by its disk or otherwise, once in five years.
inline constexpr double kDefaultNodeMttfHours = 5 * kHoursPerYear;
// Longer times are cut to this, so that each result is finite.
inline constexpr double kLongestYears = 1e100;

// Each group sits on distinct nodes, drawn at random. Nodes fail independently and are repaired in
// parallel, both after exponential times. Wherever a Fleet is taken, fewer nodes than one group
// needs count as exactly enough, and no groups as one.
struct Fleet {
  uint32_t nodes;
  uint64_t groups;
  uint32_t group_size;
  double node_mttf_hours;
  double repair_hours;
};

// The mean time until some group has lost more than `parity` buckets. It takes O(parity) steps, is
// positive and finite for any input, and does not rise with the number of groups.
double years_to_loss(const Fleet& fleet, uint32_t parity);
double group_years_to_loss(const Fleet& fleet, uint32_t parity);
// With a node for each bucket. As in the paper, a last group that is not full counts in part.
double unshared_years_to_loss(const Fleet& fleet, uint32_t parity, uint64_t data_buckets);

// The chance to lose nothing when one event takes each node with a chance of `risk`, which lies
// strictly between 0 and 1.
double survival(const Fleet& fleet, uint32_t parity, double risk);
double group_survival(const Fleet& fleet, uint32_t parity, double risk);
double unshared_survival(const Fleet& fleet, uint32_t parity, double risk);

}  // namespace lhrs
