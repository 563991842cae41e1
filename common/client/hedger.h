#pragma once

#include <array>
#include <map>

#include "common/base/ids.h"
#include "common/runtime/runtime.h"

namespace lhrs {

enum class Hedging : uint8_t { kOff, kAdaptive, kAlways };

// Decides when a read also goes to the rest of its group. It learns what each node usually takes,
// keeps the extra traffic within a budget, and names the nodes that are to be read around.
class Hedger {
 public:
  explicit Hedger(Runtime& runtime) : runtime_(runtime) {}

  Hedging mode = Hedging::kAdaptive;

  // How long a read of so many bytes waits for this node alone.
  Duration patience(NodeId node, uint32_t bytes) const;
  bool is_slow(NodeId node) const;
  // Counts a hedge that asks so many members for so many bytes each, unless the budget is spent.
  bool may_hedge(size_t members, uint32_t bytes);
  // For what a hedge has moved beyond that.
  void spend(uint64_t bytes) { credit_ -= static_cast<int64_t>(bytes); }
  // Other nodes than a late one have taken so long for a read.
  void note_typical(uint32_t bytes, Duration time);
  // A read that began at `start` has its answer: from the node, or from others if `overtaken`.
  void note(NodeId node, uint32_t bytes, Time start, bool overtaken);

 private:
  // Of small reads, and of large ones, which queue behind each other when they read ahead.
  static constexpr std::array<Duration, 2> kLeastPatience{2ms, 10ms};
  static constexpr int64_t kMostCredit = 1 << 20;

  // As TCP estimates a round trip.
  struct Estimate {
    Duration mean{};
    Duration deviation{};
    Duration usual() const { return mean + 4 * deviation; }
  };
  struct Window {
    Time start;
    uint32_t reads = 0;
    uint32_t late = 0;
    Duration waited{};  // in which a late read was under way
  };
  struct Node {
    std::array<Estimate, 2> estimates;  // of small reads, and of large ones
    Window window;
    Time late_until;
    bool was_late = false;  // in the last window
    Time slow_until;
  };
  static void judge(Node& node, Time now);

  Runtime& runtime_;
  std::map<NodeId, Node> nodes_;
  // About the median of what is usual, over all reads that were not late.
  std::array<Duration, 2> typical_ = kLeastPatience;
  int64_t credit_ = kMostCredit;
};

}  // namespace lhrs
