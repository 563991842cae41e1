#pragma once

#include <cstdint>

#include "common/base/result.h"

namespace lhrs::sim {

struct Variant {
  std::string scheme = "lhrs";
  std::string code = "rs8";
};

// Builds a cluster, runs a workload under faults, stops them, and demands recovery. Even seeds work
// on records and odd ones on the filesystem. Returns a fingerprint of all that happened.
Result<uint64_t> run_trial(uint64_t seed, const Variant& variant = {});

}  // namespace lhrs::sim
