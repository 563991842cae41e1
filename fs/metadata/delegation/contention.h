#pragma once

#include "fs/metadata/layout.h"

namespace lhrs {

// Keeps a mount from taking delegations that would only be recalled again. Each recall in a row
// doubles the pause: a long one for its inode, and a short one for all.
class Contention {
 public:
  explicit Contention(const Runtime& runtime) : runtime_(runtime) {}

  void note_recall(InodeId id) {
    constexpr size_t kMostRemembered = 4096;
    const Duration unit = runtime_.limits().delegation_time;
    if (inodes_.size() >= kMostRemembered) inodes_.clear();
    inodes_[id].extend(runtime_.now(), unit / 4, 16 * unit);
    all_.extend(runtime_.now(), unit / 1024, unit / 4);
  }
  bool is_shared(InodeId id) const {
    const auto found = inodes_.find(id);
    return found != inodes_.end() && runtime_.now() < found->second.until;
  }
  bool allows(InodeId id) const { return runtime_.now() >= all_.until && !is_shared(id); }

 private:
  struct Pause {
    Time until;
    Duration length{};

    void extend(Time now, Duration shortest, Duration longest) {
      length = now > until + 4 * length ? shortest : std::min(2 * length, longest);
      until = now + length;
    }
  };

  const Runtime& runtime_;
  std::unordered_map<InodeId, Pause> inodes_;
  Pause all_;
};

}  // namespace lhrs
