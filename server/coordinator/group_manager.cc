#include "server/coordinator/group_manager.h"

#include <spdlog/spdlog.h>

#include "common/runtime/coverage.h"
#include "server/coordinator/failover/loss.h"
#include "server/coordinator/failover/view_change.h"
#include "server/coordinator/placement/moves.h"

namespace lhrs {

void GroupManager::start() {
  tasks_.spawn(keep_removing_drained());
  tasks_.spawn(end_recovery());
  tasks_.spawn(keep_reviewing());
}

Task<> GroupManager::keep_reviewing() {
  Runtime& runtime = term_.runtime;
  const ClusterMap& map = term_.map();
  for (;;) {
    co_await term_.poller.reported().wait(runtime.now() + 250ms);
    // For the other nodes' reports, and so that reviews take a small part of the time.
    co_await runtime.sleep(std::clamp<Duration>(map.views().size() * 200us, 5ms, 500ms));
    if (!term_.poller.complete()) continue;
    reviewed_at_ = runtime.now();
    if (is_at_rest()) {
      reached("review spared");
      continue;
    }
    Review review = review_groups(health(), scheme_, runtime.limits(), accepting_ > 0);
    for (const GroupId group : review.learning) term_.poller.hurry(*map.view(group));
    for (const GroupDecision& decision : review.groups) apply(decision);
    for (ViewPlan& plan : review.changes) tasks_.spawn(change(std::move(plan)));
    work_left_ = std::move(review.work);
    reviewed_version_ = map.version();
    reviewed_revision_ = term_.reports().revision();
    rests_until_ = review.at_rest ? runtime.now() + runtime.limits().review_at_rest_every : Time();
  }
}

// Only the sizes of buckets can have changed since a review that found nothing to do.
bool GroupManager::is_at_rest() const {
  return term_.runtime.now() < rests_until_ && reviewed_version_ == term_.map().version() &&
         reviewed_revision_ == term_.reports().revision();
}

void GroupManager::apply(const GroupDecision& decision) {
  const GroupId group = decision.group;
  GroupHistory& history = histories_[group];
  if (history.waits && !decision.abandoned.empty())
    spdlog::warn("{} goes on without node {}, which may hold later writes", describe(group),
                 fmt::join(decision.abandoned, ", "));
  history.below_quorum = decision.below_quorum;
  history.waits = decision.waits;
  history.waiting_since = decision.waiting_since;
  // A view that was gathered from the nodes may not be the last, so nobody may read under it.
  const auto may_be_read = [&] {
    const pb::View& view = *term_.map().view(group);
    return !has_blank_seats(view) &&
           term_of(epoch_of(view)) >= Term{term_.map().volume().recovered_term()};
  };
  term_.poller.grant_read_leases(group, decision.below_quorum && may_be_read());
  if (const auto node = decision.partition.unreachable) exclude(group, *node);
  if (decision.partition.drops_notices) {
    reached("notices given up");
    history.without_notices = true;
  }
}

void GroupManager::exclude(GroupId group, NodeId node) {
  reached("unreachable member left out");
  spdlog::warn("node {} and other members of {} cannot reach each other; leaving it out for now",
               node, describe(group));
  histories_[group].excluded_until[node] =
      term_.runtime.now() + term_.runtime.limits().excluded_for;
}

Task<> GroupManager::change(ViewPlan plan) {
  const pb::View wanted = plan.wanted;
  const GroupId group = id_of(wanted.group());
  GroupHistory& history = histories_[group];
  // Two changes at once could each install a view that the other's members never hear of.
  require(!history.changing_to);
  const pb::View old = *term_.map().view(group);
  scheme_.constrain(health(), old, plan);
  for (const pb::Seat* member : members_of(old)) {
    const pb::Seat* next = seat_of(wanted, node_of(*member));
    if (member->role() != pb::ABSENT && !member->blank() && health().is_up(*member) &&
        (next == nullptr || next->role() == pb::ABSENT))
      plan.leaving.push_back(*member);
  }
  history.without_notices &= !all_active(old);
  plan.watches = !history.without_notices;
  history.changing_to = wanted;
  history.changing_from = epoch_of(old);
  history.dropping = plan.dropping;
  ViewChange attempt(term_.runtime, term_.caller, term_.cluster, std::move(plan),
                     term_.poller.last_grant(group));
  const Status changed = co_await attempt.run();
  history.changing_to.reset();
  history.dropping.reset();
  history.changed_at = term_.runtime.now();
  history.failures = changed ? 0 : history.failures + 1;
  if (changed) {
    history.waiting_since = kNever;
    if (old.has_successor() && !wanted.has_successor() &&
        seat_of(wanted, node_of(old.successor())) != nullptr)
      ++moved_buckets_;
  } else {
    reached("view change failed");
    spdlog::info("{} has no new epoch yet: {}", describe(group), changed.error().message);
    history.retry_at = term_.runtime.now() + std::min(history.failures, 10U) * 50ms;
    const auto culprit = attempt.culprit();
    if (culprit && history.failures >= kFailuresToExclude) exclude(group, *culprit);
  }
  term_.poller.hurry(old);
  term_.poller.hurry(wanted);
}

Task<> GroupManager::found(std::vector<pb::View> views) {
  co_await term_.cluster.commit(views);
  for (const pb::View& view : views) {
    const GroupId group = id_of(view.group());
    const pb::View* saved = term_.map().view(group);
    GroupHistory& history = histories_[group];
    history.below_quorum = false;
    if (saved != nullptr && !history.changing_to && has_blank_seats(*saved))
      tasks_.spawn(change({*saved}));
  }
}

Task<> GroupManager::dissolve(GroupId group) {
  GroupHistory& history = histories_[group];
  if (history.changing_to) co_return;
  const pb::View old = *term_.map().view(group);
  pb::View& nothing = history.changing_to.emplace();
  *nothing.mutable_group() = old.group();
  nothing.set_epoch(raw(term_.cluster.next_epoch()));
  *nothing.mutable_rollbacks() = old.rollbacks();
  history.changing_from = epoch_of(old);
  term_.poller.grant_read_leases(group, false);
  co_await term_.cluster.commit({nothing});
  history = {.holds = history.holds};
  reached("group dissolved");
  term_.poller.hurry(old);
}

Task<Result<pb::AcceptedLoss>> GroupManager::accept_loss() {
  ++accepting_;
  const Finally end([this] { --accepting_; });
  // A group that is merely between two epochs must not be given up.
  const auto settled = [this] {
    return term_.poller.complete() && is_up_to_date() && work_left_.failovers == 0;
  };
  const Time start = term_.runtime.now();
  co_await term_.poller.reported().until([&] { return term_.runtime.now() > start + 1s; });
  if (!co_await term_.poller.reported().until(settled, start + 20s))
    co_return unavailable("groups are still changing; try again");
  // A step that has taken place counts, also if its sender is lost.
  co_await term_.cluster.commit({}, [this](pb::Volume& volume) {
    for (const auto& [group, view] : term_.map().views()) {
      for (uint32_t column = 0; column < group.size && raw(group.file) < volume.files_size();
           ++column) {
        const pb::FileState& shape = term_.reports().bucket(group, column).shape();
        if (shape.has_sender() && shape.step_id() > volume.files(raw(group.file)).step_id())
          *volume.mutable_files(raw(group.file)) = shape;
      }
    }
  });
  CO_LET(std::vector<pb::View> views, plan_loss(health(), scheme_));
  pb::AcceptedLoss accepted;
  bool outdates_parity = false;
  for (const pb::View& view : views) {
    const GroupId group = id_of(view.group());
    outdates_parity |= scheme_.has_outside_parity(group);
    if (term_.map().in_use(group))
      accepted.set_outdated_buckets(
          accepted.outdated_buckets() +
          std::ranges::count_if(view.survivors(), &pb::Survivor::outdated));
    reached("loss accepted");
    spdlog::warn("giving up the lost members of {}, and keeping what the others hold",
                 describe(group));
  }
  if (outdates_parity)
    co_await term_.cluster.commit(
        {}, [this](pb::Volume& volume) { scheme_.outdate_outside_parity(volume); });
  co_await term_.cluster.commit(std::move(views));
  co_return accepted;
}

Task<> GroupManager::keep_removing_drained() {
  for (;; co_await term_.runtime.sleep(100ms)) {
    if (!term_.poller.complete()) continue;
    for (const NodeId id : drained_nodes(health())) {
      co_await term_.cluster.commit({}, {}, [id](pb::NodeList& list) {
        list.mutable_nodes()->erase(std::ranges::find(list.nodes(), raw(id), &pb::NodeInfo::id));
        list.add_drained(raw(id));
      });
      reached("node drained");
      spdlog::info("node {} is drained", id);
    }
  }
}

// Once every node has brought its views, none can be superseded, whichever nodes fail afterwards.
Task<> GroupManager::end_recovery() {
  if (term_.map().volume().recovered_term() == 0) co_return;
  co_await term_.poller.reported().until([this] {
    return std::ranges::all_of(term_.map().node_list().nodes(), [this](const pb::NodeInfo& info) {
      return term_.reports().node(id_of(info)).up;
    });
  });
  co_await term_.cluster.commit({}, [](pb::Volume& volume) { volume.clear_recovered_term(); });
}

}  // namespace lhrs
