#include "server/coordinator/scrub/scrubber.h"

#include <spdlog/spdlog.h>

#include "common/runtime/coverage.h"

namespace lhrs {
namespace {

constexpr uint64_t kEnd = raw(kLastRank);

// The members go through the ranks together, and the parity just behind the data. So what it is
// encoded from has been repaired, and is still in the cache.
std::vector<Position> next_turn(const pb::View& view, pb::ScrubProgress::Pass& state) {
  const uint32_t size = view.group().size();
  auto& cursors = *state.mutable_cursors();
  cursors.Resize(view.seats_size(), 0);
  uint64_t data = kEnd;
  uint64_t parity = kEnd;
  for (const pb::Seat& seat : view.seats()) {
    const uint64_t cursor = cursors[static_cast<int>(seat.position())];
    // It goes on from its cursor if it returns in time.
    if (seat.role() != pb::ACTIVE) {
      if (cursor != kEnd && seat.position() < size) state.set_lacks_data(true);
      continue;
    }
    uint64_t& least = seat.position() < size ? data : parity;
    least = std::min(least, cursor);
  }
  std::vector<Position> positions;
  for (const pb::Seat& seat : view.seats()) {
    const uint64_t cursor = cursors[static_cast<int>(seat.position())];
    if (seat.role() != pb::ACTIVE) continue;
    if (seat.position() < size ? parity >= data && cursor <= parity && cursor != kEnd
                               : cursor < data)
      positions.push_back(position_of(seat));
  }
  return positions;
}

}  // namespace

Scrubber::Scrubber(const TermContext& term, const GroupManager& groups, const SchemeRules& scheme)
    : runtime_(term.runtime),
      caller_(term.caller),
      cluster_(term.cluster),
      groups_(groups),
      scheme_(scheme),
      passes_(term.map(), term.map().volume().scrub(), term.runtime.now()),
      requested_(term.map().volume().scrub().requested()),
      running_(term.runtime) {}

Task<Result<pb::Scrubbed>> Scrubber::scrub() {
  ++requests_;
  const Finally end([this] { --requests_; });
  const Lock::Guard guard = co_await running_.exclusive();
  if (!std::exchange(requested_, true)) passes_ = {};
  auto found = co_await run();
  // The caller is told of the failure, so the next request is another one.
  if (std::exchange(requested_, false)) co_await save();
  co_return found;
}

Task<> Scrubber::note_loss() {
  if (std::exchange(requested_, false)) co_await save();
}

Task<Result<pb::Scrubbed>> Scrubber::run() {
  constexpr int kMostRounds = 4;
  const ClusterMap& map = cluster_.map();
  if (passes_.total().checked() > 0) reached("scrub resumed");
  begun_ = save_at_ = runtime_.now();
  for (int round = 0; round < kMostRounds; ++round) {
    std::vector<Task<Status>> groups;
    for (const auto& [group, pass] : passes_.due(groups_.health()))
      groups.push_back(scrub_group(group, *pass));
    // About two members on each node, so that its disk has work while one of them computes.
    const size_t at_once =
        divide_up(2 * map.node_list().nodes_size() + 1, map.settings().group_size());
    CO_TRY(co_await all_ok(runtime_, std::move(groups), at_once));
  }
  const pb::Scrubbed total = std::exchange(passes_, {}).total();
  requested_ = false;
  co_await cluster_.commit({}, [this](pb::Volume& volume) {
    volume.set_scrubbed_at(runtime_.wall_time());
    volume.clear_scrub();
  });
  spdlog::info("scrub: checked {}, repaired {}, lost {}", total.checked(), total.repaired(),
               total.lost());
  co_return total;
}

Task<Status> Scrubber::scrub_group(GroupId group, Pass& pass) {
  const ClusterMap& map = cluster_.map();
  pass.begun = std::min(pass.begun, runtime_.now());
  const Duration patience = from_milliseconds(map.settings().io_timeout_ms());
  for (Time deadline = runtime_.now() + patience;;) {
    if (runtime_.now() >= save_at_) co_await save();
    if (scheduled_ && requests_ > 0) co_return Error{Code::kConflict, "a command has taken over"};
    const pb::View* view = map.view(group);
    // A new group may hold clones before its first bucket is in use.
    const bool receives = !holds_parity(group.file) && view != nullptr &&
                          (groups_.health().history(group).received_at == kNever ||
                           groups_.health().is_serving(group));
    if ((!map.in_use(group) && !receives) || scheme_.skips_scrub(groups_.health(), group)) break;
    if (view == nullptr || runtime_.now() >= deadline ||
        groups_.health().members_in_sync(*view) < group.size) {
      co_return Error{Code::kDamaged,
                      describe(group) + " is unavailable; start its nodes, or see lhrsfs fsck"};
    }
    std::vector<Position> positions = next_turn(*view, pass.state);
    if (positions.empty()) break;
    if (co_await take_turn(*view, std::move(positions), pass)) {
      deadline = runtime_.now() + patience;
    } else {
      co_await runtime_.sleep(100ms);
    }
  }
  pass.state.set_finished(true);
  co_return Ok{};
}

Task<bool> Scrubber::take_turn(pb::View view, std::vector<Position> positions, Pass& pass) {
  const ClusterMap& map = cluster_.map();
  const GroupId group = id_of(view.group());
  pb::ScrubProgress::Pass& state = pass.state;
  std::vector<Task<Result<Response>>> calls;
  for (const Position position : positions) {
    pb::MemberRequest request;
    request.mutable_scrub()->set_from(state.cursors(raw(position)));
    request.mutable_scrub()->set_level(
        map.image(group.file).level_of(BucketId{group.number * group.size}));
    calls.push_back(
        caller_.call(map.node(node_of(seat_at(view, position))), member_request(view, request)));
  }
  auto responses = co_await all(runtime_, std::move(calls));
  bool answered = false;
  for (size_t i = 0; i < positions.size(); ++i) {
    if (!responses[i]) continue;
    answered = true;
    pb::Scrubbed& slice = *responses[i]->reply.mutable_scrubbed();
    // Parity members of format 1 also count what a data bucket has reported.
    if (!is_data(positions[i], group.size) && !state.lacks_data()) slice.clear_lost();
    add_to(*state.mutable_found(), slice);
    state.set_cursors(raw(positions[i]), slice.has_next() ? slice.next() : kEnd);
  }
  co_return answered;
}

// Each save reaches all nodes, so they grow rarer. A restart repeats a sixteenth of the run at
// most.
Task<> Scrubber::save() {
  save_at_ = runtime_.now() + std::clamp<Duration>((runtime_.now() - begun_) / 16, 1s, 1min);
  co_await cluster_.commit({}, [this](pb::Volume& volume) {
    *volume.mutable_scrub() = passes_.progress(groups_.health());
    volume.mutable_scrub()->set_requested(requested_);
  });
}

bool Scrubber::is_due() const {
  const pb::Volume& volume = cluster_.map().volume();
  return volume.has_scrub() || Duration(runtime_.wall_time() - volume.scrubbed_at()) >=
                                   from_milliseconds(volume.settings().scrub_every_ms());
}

Task<> Scrubber::keep_schedule() {
  for (;;) {
    const Duration every = from_milliseconds(cluster_.map().settings().scrub_every_ms());
    co_await runtime_.sleep(std::min<Duration>(every / 4, 5s));
    Lock::Guard guard = co_await running_.exclusive();
    if (!is_due()) continue;
    scheduled_ = true;
    const auto done = co_await run();
    scheduled_ = false;
    guard.release();
    if (done || done.is(Code::kConflict)) continue;
    spdlog::warn("scrub: {}", done.error().message);
    co_await runtime_.sleep(std::min<Duration>(every, 5min));
  }
}

}  // namespace lhrs
