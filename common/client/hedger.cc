#include "common/client/hedger.h"

#include <algorithm>
#include <utility>

#include "common/base/bytes.h"
#include "common/runtime/coverage.h"

namespace lhrs {
namespace {

// Each read earns this much of its own traffic.
constexpr int64_t kBudgetPercent = 2;
// What the messages of a read weigh, without its bytes.
constexpr int64_t kWeightOfARead = 256;
constexpr Duration kShortestWindow = 250ms;
constexpr uint32_t kReadsToJudge = 16;
constexpr uint32_t kLateReadsToJudge = 4;
constexpr Duration kReadAroundFor = 3s;

size_t size_of_read(uint32_t bytes) { return bytes > 32 * kKiB ? 1 : 0; }

}  // namespace

Duration Hedger::patience(NodeId node, uint32_t bytes) const {
  if (mode == Hedging::kAlways) return 0s;
  // A node that is always late would otherwise set its own standard.
  Duration usual = 4 * typical_.at(size_of_read(bytes));
  if (const auto known = nodes_.find(node); known != nodes_.end())
    usual = std::min(usual, known->second.estimates.at(size_of_read(bytes)).usual());
  return std::max(usual, kLeastPatience.at(size_of_read(bytes)));
}

bool Hedger::is_slow(NodeId node) const {
  const auto known = nodes_.find(node);
  return mode == Hedging::kAdaptive && known != nodes_.end() &&
         runtime_.now() < known->second.slow_until;
}

bool Hedger::may_hedge(size_t members, uint32_t bytes) {
  if (mode != Hedging::kAdaptive) return mode == Hedging::kAlways;
  if (credit_ <= 0) return false;
  // Each member may also have to vouch for the epoch.
  spend(members * (bytes + 2 * kWeightOfARead));
  return true;
}

void Hedger::note_typical(uint32_t bytes, Duration time) {
  Duration& typical = typical_.at(size_of_read(bytes));
  typical += (time > typical ? typical + 1us : -typical) / 16;
}

void Hedger::note(NodeId id, uint32_t bytes, Time start, bool overtaken) {
  if (mode != Hedging::kAdaptive) return;
  const Time now = runtime_.now();
  const bool late = overtaken || now - start > 2 * patience(id, bytes);
  credit_ = std::min(credit_ + (bytes + kWeightOfARead) * kBudgetPercent / 100, kMostCredit);
  Node& node = nodes_[id];
  Estimate& estimate = node.estimates.at(size_of_read(bytes));
  const Duration error = now - start - estimate.mean;
  estimate.mean += error / 8;
  estimate.deviation += (std::chrono::abs(error) - estimate.deviation) / 4;
  if (!late) note_typical(bytes, estimate.usual());

  if (node.window.reads++ == 0) node.window.start = start;
  if (late) {
    ++node.window.late;
    node.window.waited += now - std::max(start, std::exchange(node.late_until, now));
  }
  judge(node, now);
}

// One stall makes many reads late at once, so it takes two windows in a row.
void Hedger::judge(Node& node, Time now) {
  const Window& window = node.window;
  const Duration span = now - window.start;
  // One that has just been read around need not hold up a whole window to show that it is still
  // slow.
  const bool on_trial = node.was_late && window.start < node.slow_until + kShortestWindow;
  const bool is_long = span >= kShortestWindow;
  if (window.late >= kLateReadsToJudge ? !is_long && !on_trial
                                       : !is_long || window.reads < kReadsToJudge)
    return;
  const bool late = window.late >= kLateReadsToJudge &&
                    (2 * window.late > window.reads || 2 * window.waited > span);
  // A window that ends with a timely read may tell of long ago.
  if (std::exchange(node.was_late, late) && late && node.late_until == now) {
    reached("slow node read around");
    node.slow_until = now + kReadAroundFor;
  }
  node.window = {};
}

}  // namespace lhrs
