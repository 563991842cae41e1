#pragma once

#include <unordered_map>

#include "common/base/ids.h"
#include "common/runtime/runtime.h"
#include "proto/wire.pb.h"

namespace lhrs {

// A bucket's word to readers that no other client changes some records of `names` for a moment.
// They are so short that a writer simply waits them out. So nobody is ever called back, and nothing
// is stored.
class ReadLeases {
 public:
  ReadLeases(const Runtime& runtime, FileId file);

  // For the names of the request, under the bucket's lock. Returns how long; 0 if it is refused.
  Duration grant(uint64_t client, const pb::Read& request);
  // When the write may go on. If it must wait, no lease is granted for ten times as long.
  Time end_for(uint64_t client, const pb::Write& write);
  // The bucket has taken over records, on which another leader may have granted some.
  void expect_unknown() { unknown_until_ = runtime_.now() + held_for_; }

 private:
  struct Lease {
    Time until;
    uint64_t client = 0;  // 0 for several
  };

  const Runtime& runtime_;
  Duration length_;
  Duration held_for_ = length_ * 9 / 8;  // more than two clocks can drift
  std::unordered_map<std::string, Lease> by_name_;
  Time unknown_until_;
  Time paused_until_;
  Time sweep_at_;
};

}  // namespace lhrs
