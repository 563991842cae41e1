#include "server/coordinator/growth/growth.h"

#include <spdlog/spdlog.h>

#include "common/addressing/headroom.h"
#include "common/addressing/scheme_registry.h"
#include "common/runtime/coverage.h"
#include "server/coordinator/growth/auto_size.h"
#include "server/coordinator/growth/steps.h"
#include "server/coordinator/placement/in_place.h"
#include "server/coordinator/placement/parity_levels.h"

namespace lhrs {
namespace {

constexpr Duration kLongestPause = 500ms;

Error no_room() { return {Code::kNoSpace, "a node's disk is full; free some space, or add nodes"}; }

}  // namespace

Growth::Growth(const TermContext& term, GroupManager& groups, const SchemeRules& scheme,
               FileId file)
    : runtime_(term.runtime),
      caller_(term.caller),
      cluster_(term.cluster),
      map_(term.map()),
      poller_(term.poller),
      reports_(term.reports()),
      groups_(groups),
      scheme_(scheme),
      file_(file) {}

std::string Growth::activity() const {
  const char* name = name_of(file_);
  const auto next = due_step(map_, reports_, scheme_, file_);
  if (!next) {
    if (!settled()) return fmt::format("checking the last split of {}", name);
    const bool dissolves = !unused_groups(next).empty() && reports_.all_have_stored(0);
    return dissolves ? fmt::format("giving up empty groups of {}", name) : "";
  }
  if (was_split(*next)) return fmt::format("splitting a bucket of {}", name);
  if (was_merge(*next)) return fmt::format("merging a bucket of {}", name);
  return fmt::format("moving {} to groups of {}, at bucket {} of {}", name,
                     next->receiver().group_size(), state().regrouped() + 1, state().buckets());
}

Task<> Growth::run() {
  co_await poller_.reported().until(
      [this] { return poller_.complete() && raw(file_) < map_.volume().files_size(); });
  for (Duration pause = 0s;;) {
    const Status done = co_await turn();
    // A group that is held may need a new parity bucket before the step can succeed.
    if (!done && (!done.is(Code::kUnavailable) || pause >= kLongestPause)) hold({});
    obstacle_ = done || done.is(Code::kUnavailable) ? "" : done.error().message;
    pause = done ? 0s : std::clamp<Duration>(2 * pause, 20ms, kLongestPause);
    // Each attempt copies up to the damaged record again.
    co_await runtime_.sleep(done.is(Code::kDamaged) ? 10 * pause : pause);
  }
}

Task<Status> Growth::turn() {
  if (!settled()) CO_TRY(co_await resolve_doubt());
  const auto next = due_step(map_, reports_, scheme_, file_);
  // No later coordinator may look for a bucket in a dissolved group, nor find an old member of it.
  if (const auto unused = unused_groups(next);
      !unused.empty() && reports_.all_have_stored(settled_version_)) {
    for (const GroupId group : unused) co_await groups_.dissolve(group);
  }
  if (next && !awaits_deletions(*next)) co_return co_await take_step(*next);
  hold({});
  co_await runtime_.sleep(std::max<Duration>(20ms, state().buckets() * 25us));
  co_await poller_.reported().wait(runtime_.now() + 250ms);
  co_return Ok{};
}

// While the file keeps reaching new lows, a merge would copy records that are about to be deleted.
bool Growth::awaits_deletions(const pb::FileState& next) {
  if (was_split(next)) least_load_ = UINT64_MAX;
  if (!was_merge(next) || state().buckets() % state().group_size() != 0) return false;
  if (const uint64_t load = total_load(map_, reports_, file_); load < least_load_) {
    least_load_ = load;
    shrinking_until_ = runtime_.now() + runtime_.limits().quiet_before_merging;
  }
  return runtime_.now() < shrinking_until_;
}

std::vector<GroupId> Growth::unused_groups(const std::optional<pb::FileState>& next) const {
  std::vector<GroupId> unused;
  const auto& views = map_.views();
  for (auto at = views.lower_bound({file_}); at != views.end() && at->first.file == file_; ++at) {
    const GroupId group = at->first;
    if (at->second.seats().empty() || map_.in_use(group)) continue;
    if (!next || group != group_at(file_, next->receiver()) ||
        groups_.health().history(group).below_quorum || lacks_room(*next))
      unused.push_back(group);
  }
  return unused;
}

Task<Result<pb::FileState>> Growth::ask(pb::Site site, pb::Reshape request) {
  pb::Request outer;
  pb::Access& access = *outer.mutable_access();
  access.set_file(raw(file_));
  access.set_bucket(site.bucket());
  access.set_group_size(site.group_size());
  *access.mutable_shape() = state();
  *access.mutable_reshape() = std::move(request);
  CO_LET(const Response response,
         co_await caller_.call(map_.server_of(file_, site), std::move(outer)));
  co_return response.reply.accessed().shape();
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

// A new group must protect the records as well as the volume promises; after a change of the group
// size, as well as the old one did.
Status Growth::check_protection(const pb::FileState& next) const {
  const pb::View* from = map_.view(group_at(file_, next.sender()));
  const pb::View* to = map_.view(group_at(file_, next.receiver()));
  if (from == nullptr || to == nullptr) return unavailable("a group is not known");
  if (was_merge(next)) return Ok{};
  const auto margin = [&](const pb::View& view) {
    const auto built = std::ranges::count(view.seats(), false, &pb::Seat::fresh);
    return (was_split(next) ? built : groups_.health().members_in_sync(view)) -
           int64_t{view.group().size()};
  };
  const int64_t most =
      was_split(next) ? map_.settings().parity() : intended_parity(map_.volume(), file_);
  if (margin(*to) >=
      std::min({margin(*from), most, int64_t{count_domains(map_)} - to->group().size()}))
    return Ok{};
  const WorkLeft& left = groups_.work_left();
  const Code code =
      left.rebuilds + left.failovers + left.moves > 0 ? Code::kUnavailable : Code::kInvalid;
  return Error{
      code,
      "the new group has less parity than the old; start the nodes that are down, or free space"};
}

uint64_t Growth::bytes_to_give(const pb::FileState& next) const {
  return 1 +
         reports_.bucket(file_, next.sender().bucket()).data_bytes() / (was_split(next) ? 2 : 1);
}

bool Growth::lacks_room(const pb::FileState& next) const {
  const pb::View* view = map_.view(group_at(file_, next.receiver()));
  const auto scheme = make_scheme(map_.settings(), group_at(file_, next.receiver()));
  const uint32_t column = next.receiver().bucket() % next.receiver().group_size();
  return scheme && view != nullptr && std::ranges::any_of(view->seats(), [&](const pb::Seat& seat) {
           const NodeReports::Entry& node = reports_.node(seat);
           return node.up && (*scheme)->covers(position_of(seat), column) &&
                  node.report.free() < bytes_to_give(next) + headroom_of(node.report.capacity());
         });
}

Task<Status> Growth::found_receivers(const pb::FileState& next) {
  const GroupId group = group_at(file_, next.receiver());
  if (const auto past = map_.views().find(group); past != map_.views().end()) {
    // Members that have missed the end of its last life could bring that back.
    const auto behind = std::ranges::count_if(reports_.nodes(), [&](const auto& node) {
      return node.second.report.stored_version() < past->second.version();
    });
    if (behind >= group.size) {
      if (reports_.all_have_stored(0))
        co_return unavailable("the nodes have yet to hear of a dissolved group");
      co_return invalid(
          "nodes that are down may hold an old copy of the new group; start or drain them");
    }
  }
  const pb::View* parent = map_.view(group_at(file_, next.sender()));
  const bool in_place = !held_.empty() && parent != nullptr;
  if (in_place) reached("group founded in place");
  auto view =
      groups_.placement().new_group(group, wanted_parity(map_, group), bytes_to_give(next),
                                    in_place ? nodes_beside(map_, *parent) : std::vector<NodeId>());
  if (!view)
    co_return groups_.placement().new_group(group, wanted_parity(map_, group)) ? no_room()
                                                                               : view.error();
  co_await groups_.found(std::move(*view));
  co_return Ok{};
}

Task<Status> Growth::prepare_receivers(const pb::FileState& next) {
  const GroupId group = group_at(file_, next.receiver());
  if (map_.view(group) == nullptr && !map_.in_use(group)) CO_TRY(co_await found_receivers(next));
  if (lacks_room(next)) co_return no_room();
  // The sender must be able to forward to the receiver, also if this coordinator dies.
  const auto ready = [&] {
    const pb::View* senders = map_.view(group_at(file_, next.sender()));
    if (senders == nullptr || !groups_.health().is_serving(group)) return false;
    poller_.hurry(*senders);
    return std::ranges::all_of(senders->seats(), [&](const pb::Seat& seat) {
      const NodeReports::Entry& node = reports_.node(seat);
      return !node.up || node.report.map_version() >= map_.view(group)->version();
    });
  };
  if (const pb::View* senders = map_.view(group_at(file_, next.sender()))) poller_.hurry(*senders);
  if (!co_await poller_.reported().until(ready, runtime_.now() + 1s)) {
    if (groups_.health().history(group).below_quorum)
      co_return invalid("too many nodes of the receiving group are down; start them");
    co_return unavailable("the receiving group is not serving");
  }
  // The reports that found room may have been older than the group, and an empty half is not
  // refused.
  if (lacks_room(next)) co_return no_room();
  co_return check_protection(next);
}

void Growth::hold(std::vector<GroupId> groups) {
  for (const GroupId group : held_) groups_.hold(group, false);
  held_ = std::move(groups);
  for (const GroupId group : held_) groups_.hold(group, true);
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

Task<Status> Growth::take_step(pb::FileState next) {
  const GroupId receivers = group_at(file_, next.receiver());
  if (completes_group(state()) || held_.empty()) {
    hold(is_worth_cloning(map_, reports_, runtime_.limits(), file_, next)
             ? std::vector{group_at(file_, next.sender()), receivers}
             : std::vector<GroupId>());
  }
  if (completes_group(state())) CO_TRY(co_await await_steady_views());
  CO_TRY(co_await prepare_receivers(next));
  // A loss that was accepted meanwhile may have brought another step to light.
  if (!settled()) co_return Ok{};
  settled_step_id_.reset();
  obstacle_.clear();
  next.set_step_id(cluster_.next_step_id());
  pb::Reshape request;
  request.set_step_id(next.step_id());
  if (map_.settings().auto_bucket_size())
    request.set_bucket_size(bucket_size_for(map_, file_, total_load(map_, reports_, file_)));
  *request.mutable_next() = next;
  *request.mutable_receivers() = *map_.view(group_at(file_, next.receiver()));
  groups_.note_receipt(receivers, kNever);
  const auto answer = co_await ask(next.sender(), request);
  groups_.note_receipt(receivers, runtime_.now());
  CO_LET(const pb::FileState shape, answer);
  if (shape.step_id() != next.step_id()) co_return unavailable("the bucket has taken another step");
  reached(was_split(next) ? "split" : was_merge(next) ? "merge" : "bucket regrouped");

  // Before the map changes, so that the review of that map sees both groups.
  if (completes_group(next)) hold({});
  co_await adopt(next);
  request.clear_next();
  request.clear_receivers();
  CO_TRY(co_await ask(next.receiver(), request));
  settled_step_id_ = next.step_id();
  // The next decision needs the loads that this step left.
  for (const pb::Site& site : {next.sender(), next.receiver()}) {
    if (const pb::View* view = map_.view(group_at(file_, site))) poller_.hurry(*view);
  }
  co_return Ok{};
}

}  // namespace lhrs
