#include "server/coordinator/growth/pace.h"

#include "common/runtime/coverage.h"
#include "server/coordinator/growth/steps.h"

namespace lhrs {
namespace {

constexpr int kRestPerCloning = 20;
constexpr Duration kLongestRest = 10s;
// Longer than the nodes' rates lag behind.
constexpr Duration kGrowsFor = 4s;
// A second, which is more than idle mounts read and write.
constexpr uint64_t kPagesOfABusyVolume = 32;

}  // namespace

// While the file keeps reaching new lows, a merge would copy records that are about to be deleted.
bool Pace::awaits_deletions(const pb::FileState& next) {
  const Runtime& runtime = term_.runtime;
  if (was_split(next)) least_load_ = UINT64_MAX;
  if (!was_merge(next) || !completes_group(term_.map().file(file_))) return false;
  if (const uint64_t load = total_load(term_.map(), term_.reports(), file_); load < least_load_) {
    least_load_ = load;
    shrinking_until_ = runtime.now() + runtime.limits().quiet_before_merging;
  }
  return runtime.now() < shrinking_until_;
}

void Pace::end_cloning() {
  const Time now = term_.runtime.now();
  rests_until_ = now + std::min(kRestPerCloning * (now - cloning_since_), kLongestRest);
  // However long it took, what the file has gained meanwhile counts as growth.
  asked_at_ = now;
}

// A group clones without a pause, so users get their share between two groups. But the splits of a
// file that is growing must keep up with it.
bool Pace::rests(const pb::FileState& next) {
  const ClusterMap& map = term_.map();
  if (!completes_group(map.file(file_))) return false;
  const Time now = term_.runtime.now();
  const uint64_t load = total_load(map, term_.reports(), file_);
  if (now >= std::exchange(asked_at_, now) + kGrowsFor) last_load_ = load;
  if (load > last_load_ + load / next.buckets()) {
    growing_until_ = now + kGrowsFor;
    last_load_ = load;
  }
  uint64_t rate = 0;
  for (const auto& [id, node] : term_.reports().nodes())
    rate += node.up ? node.traffic.read_rate + node.traffic.write_rate : 0;
  if (now >= rests_until_ || now < growing_until_ ||
      rate < kPagesOfABusyVolume * map.settings().page_size())
    return false;
  reached("cloning rests");
  return true;
}

}  // namespace lhrs
