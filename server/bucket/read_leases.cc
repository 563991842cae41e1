#include "server/bucket/read_leases.h"

#include "common/addressing/settings.h"
#include "common/runtime/coverage.h"

namespace lhrs {

ReadLeases::ReadLeases(const Runtime& runtime, FileId file)
    : runtime_(runtime), length_(file == FileId::kNames ? runtime.limits().read_lease : 0s) {
  expect_unknown();
}

Duration ReadLeases::grant(uint64_t client, const pb::Read& request) {
  constexpr size_t kMostLeases = 16384;
  // Nobody changes a snapshot.
  if (request.as_of() != 0) return length_;
  const Time now = runtime_.now();
  if (now >= sweep_at_) {
    std::erase_if(by_name_, [now](const auto& lease) { return lease.second.until <= now; });
    sweep_at_ = now + held_for_;
  }
  if (length_ == 0s || now < paused_until_ || by_name_.size() >= kMostLeases) return 0s;
  for (const std::string& name : request.names()) {
    if (name.size() > kLongestKeyName) continue;
    Lease& lease = by_name_[name];
    lease = {now + held_for_, lease.until <= now || lease.client == client ? client : 0};
  }
  return length_;
}

Time ReadLeases::end_for(uint64_t client, const pb::Write& write) {
  const Time now = runtime_.now();
  if (!by_name_.empty() && now >= sweep_at_ + held_for_) by_name_ = {};
  Time end = write.changes().empty() ? Time() : unknown_until_;
  for (const pb::Change& change : write.changes()) {
    const auto found = by_name_.find(change.key().name());
    // A reader knows of its own writes.
    if (found == by_name_.end() || found->second.until <= now ||
        (client != 0 && found->second.client == client))
      continue;
    reached("write waited for a read lease");
    end = std::max(end, found->second.until);
    paused_until_ = now + 10 * held_for_;
  }
  return end;
}

}  // namespace lhrs
