#include "server/coordinator/growth/growth.h"

#include <spdlog/spdlog.h>

#include "common/addressing/features.h"
#include "common/runtime/coverage.h"
#include "server/coordinator/growth/step_calls.h"
#include "server/coordinator/growth/steps.h"
#include "server/coordinator/placement/parity_levels.h"

namespace lhrs {
namespace {

constexpr Duration kLongestPause = 500ms;

}  // namespace

Growth::Growth(const TermContext& term, GroupManager& groups, const SchemeRules& scheme,
               FileId file)
    : term_(term),
      runtime_(term.runtime),
      cluster_(term.cluster),
      map_(term.map()),
      poller_(term.poller),
      reports_(term.reports()),
      groups_(groups),
      scheme_(scheme),
      file_(file),
      pace_(term, file),
      receivers_(term, groups, file),
      ahead_(term, groups, receivers_, file) {}

std::string Growth::activity() const {
  const char* name = name_of(file_);
  const auto next = due_step(map_, reports_, scheme_, file_);
  if (!next) {
    if (!settled()) return fmt::format("checking the last split of {}", name);
    const bool dissolves = !unused_groups(next).empty() && reports_.all_have_stored(0);
    return dissolves ? fmt::format("giving up empty groups of {}", name) : "";
  }
  if (was_split(*next) || was_merge(*next)) {
    return fmt::format("{} a bucket of {}, at {} of about {} buckets",
                       was_split(*next) ? "splitting" : "merging", name, state().buckets(),
                       expected_buckets(map_, reports_, file_, *next));
  }
  return fmt::format("moving {} to groups of {}, at bucket {} of {}", name,
                     next->receiver().group_size(), state().regrouped() + 1, state().buckets());
}

Task<> Growth::run() {
  co_await poller_.reported().until(
      [this] { return poller_.complete() && raw(file_) < map_.volume().files_size(); });
  for (Duration pause = 0s;;) {
    const Status done = co_await turn();
    failed_ = !done;
    // A group that is held may need a new parity bucket before the step can succeed.
    if (!done && (!done.is(Code::kUnavailable) || pause >= kLongestPause)) {
      hold({});
      ahead_.end(map_.group_of(file_, BucketId{state().buckets()}));
    }
    if (!done && !done.is(Code::kUnavailable)) ahead_.call_off();
    obstacle_ = done || done.is(Code::kUnavailable) ? "" : done.error().message;
    pause = done ? 0s : std::clamp<Duration>(2 * pause, 20ms, kLongestPause);
    // Each attempt copies up to the damaged record again.
    co_await runtime_.sleep(done.is(Code::kDamaged) ? 10 * pause : pause);
  }
}

Task<Status> Growth::turn() {
  if (!settled()) CO_TRY(co_await resolve_doubt());
  const auto next = due_step(map_, reports_, scheme_, file_);
  if (!next || !was_split(*next)) ahead_.call_off();
  for (const GroupId group : unused_groups(next)) co_await give_up(group);
  if (next && !pace_.must_wait(*next)) co_return co_await take_step(*next);
  hold({});
  co_await runtime_.sleep(std::max<Duration>(20ms, state().buckets() * 25us));
  co_await poller_.reported().wait(runtime_.now() + 250ms);
  co_return Ok{};
}

std::vector<GroupId> Growth::unused_groups(const std::optional<pb::FileState>& next) const {
  std::vector<GroupId> unused;
  const auto& views = map_.views();
  for (auto at = views.lower_bound({file_}); at != views.end() && at->first.file == file_; ++at) {
    const GroupId group = at->first;
    if (at->second.seats().empty() || map_.in_use(group)) continue;
    const bool is_awaited =
        next && (group == group_at(file_, next->receiver()) || ahead_.is_receiver(group));
    if (!is_awaited || groups_.health().history(group).below_quorum || receivers_.lacks_room(*next))
      unused.push_back(group);
  }
  return unused;
}

Task<> Growth::give_up(GroupId group) {
  ahead_.end(group);
  // No later coordinator may look for a bucket in a dissolved group, nor find an old member of it.
  if (reports_.all_have_stored(settled_version_)) {
    co_await groups_.dissolve(group);
    co_return;
  }
  // Until a node that is down returns, the group only gives the room of its copies back.
  for (uint32_t column = 0; column < group.size && !reports_.all_have_stored(0); ++column) {
    const pb::BucketReport& bucket = reports_.bucket(group, column);
    if (!bucket.leftovers() || bucket.cleaning_up() || !settled() ||
        !groups_.health().is_serving(group))
      continue;
    pb::Reshape request;
    request.set_step_id(cluster_.next_step_id());
    request.set_fences(true);
    request.set_discard(true);
    std::ignore = co_await ask(make_site(BucketId{group.number * group.size + column}, group.size),
                               std::move(request));
  }
}

Task<Result<pb::FileState>> Growth::ask(const pb::Site& site, pb::Reshape request) {
  return ask_bucket(term_, file_, site, state(), std::move(request));
}

Task<> Growth::adopt(pb::FileState next) {
  spdlog::debug("{}: bucket {} (size {}) has given to {} (size {})", name_of(file_),
                next.sender().bucket(), next.sender().group_size(), next.receiver().bucket(),
                next.receiver().group_size());
  co_await cluster_.commit({}, [&](pb::Volume& volume) {
    pb::FileState& file = *volume.mutable_files(raw(file_));
    if (next.step_id() > file.step_id()) file = next;
    volume.set_level(intended_parity(volume, FileId::kBlocks));
  });
  settled_version_ = map_.version();
}

Task<Status> Growth::resolve_doubt() {
  pb::Reshape probe;
  probe.set_step_id(cluster_.next_step_id());
  probe.set_fences(true);
  const pb::FileState now = state();
  settled_version_ = map_.version();

  // The receiver of the last step, and the sender of each that can follow it.
  std::vector<pb::Site> sites{after_regrouping(now, 0).sender()};
  if (now.has_receiver()) sites.push_back(now.receiver());
  const bool may_merge = now.next_group_size() == 0 && now.buckets() > now.group_size();
  if (now.next_group_size() == 0) sites.push_back(after_split(now).sender());
  if (may_merge) sites.push_back(after_merge(now).sender());
  for (const pb::Site& site : sites) {
    CO_LET(pb::FileState shape, co_await ask(site, probe));
    if (shape.step_id() <= now.step_id() || !shape.has_sender()) continue;
    reached("step adopted from its bucket");
    co_await adopt(std::move(shape));
    co_return co_await resolve_doubt();
  }
  probe.set_discard(true);
  if (may_merge) CO_TRY(co_await ask(after_merge(now).receiver(), probe));
  settled_step_id_ = now.step_id();
  co_return Ok{};
}

void Growth::hold(std::vector<GroupId> groups) {
  for (const GroupId group : held_) groups_.release(group);
  held_ = std::move(groups);
  for (const GroupId group : held_) groups_.hold(group);
}

// Learners end with a view change, or are called off.
Task<Status> Growth::await_steady_views() {
  const auto is_steady = [this](GroupId group) {
    const pb::View* view = map_.view(group);
    const GroupHistory& history = groups_.health().history(group);
    return view == nullptr || history.below_quorum ||
           (!history.changing_to &&
            std::ranges::count(members_of(*view), pb::LEARNER, &pb::Seat::role) == 0);
  };
  if (!co_await poller_.reported().until([&] { return std::ranges::all_of(held_, is_steady); },
                                         runtime_.now() + 1s))
    co_return unavailable("a group is changing its members");
  co_return Ok{};
}

// The step has taken place, so its receiver need not wait for the map.
Task<Status> Growth::announce(pb::FileState next) {
  const auto adopt_it = [&]() -> Task<Result<pb::FileState>> {
    co_await adopt(next);
    co_return next;
  };
  pb::Reshape news;
  news.set_step_id(next.step_id());
  std::vector<Task<Result<pb::FileState>>> both;
  both.push_back(adopt_it());
  both.push_back(ask_bucket(term_, file_, next.receiver(), next, std::move(news)));
  co_return co_await all_ok(runtime_, std::move(both));
}

Task<Status> Growth::take_step(pb::FileState next) {
  const GroupId receivers = group_at(file_, next.receiver());
  if (completes_group(state()) || held_.empty()) {
    hold(is_worth_cloning(map_, reports_, runtime_.limits(), file_, next)
             ? std::vector{group_at(file_, next.sender()), receivers}
             : std::vector<GroupId>());
  }
  if (completes_group(state())) CO_TRY(co_await await_steady_views());
  CO_TRY(co_await receivers_.prepare(next, !held_.empty()));
  if (completes_group(state())) pace_.begin_cloning();
  if (was_split(next) && completes_group(state()) && !failed_) co_await ahead_.extend(next);
  co_await ahead_.hand_over(receivers);
  // A loss that was accepted meanwhile may have brought another step to light.
  if (!settled()) co_return Ok{};
  settled_step_id_.reset();
  obstacle_.clear();
  CO_LET(pb::Reshape request, request_for_step(term_, file_, next));
  next.set_step_id(request.step_id());
  *request.mutable_next() = next;
  request.set_sorts(!held_.empty() && has_feature(map_.volume(), Feature::kSortedRanks) &&
                    receivers_.leave_room_to_sort(next));
  groups_.note_receipt(receivers, kNever);
  const auto answer = co_await ask(next.sender(), request);
  groups_.note_receipt(receivers, runtime_.now());
  CO_LET(const pb::FileState shape, answer);
  if (shape.step_id() != next.step_id()) co_return unavailable("the bucket has taken another step");
  reached(was_split(next) ? "split" : was_merge(next) ? "merge" : "bucket regrouped");

  // Before the map changes, so that the review of that map sees both groups.
  if (completes_group(next)) {
    if (!held_.empty()) pace_.end_cloning();
    hold({});
    ahead_.end(receivers);
  }
  CO_TRY(co_await announce(next));
  settled_step_id_ = next.step_id();
  // The next decision needs the loads that this step left.
  for (const pb::Site& site : {next.sender(), next.receiver()}) {
    if (const pb::View* view = map_.view(group_at(file_, site))) poller_.hurry(*view);
  }
  co_return Ok{};
}

}  // namespace lhrs
