#include "server/coordinator/failover/view_change.h"

#include <spdlog/spdlog.h>

#include "common/addressing/features.h"
#include "common/addressing/rollbacks.h"
#include "common/addressing/settings.h"
#include "common/runtime/coverage.h"

namespace lhrs {
namespace {

// Clocks may run up to a twentieth fast or slow.
Duration with_drift(Duration lease) { return lease + lease / 8; }

std::string members_in_words(const pb::View& view) {
  std::string words;
  for (const pb::Seat* seat : members_of(view))
    words += fmt::format(" {} {}", node_of(*seat), pb::Role_Name(seat->role()));
  return words;
}

}  // namespace

ViewChange::ViewChange(Runtime& runtime, Caller& caller, ClusterState& cluster, ViewPlan plan,
                       Time last_grant)
    : runtime_(runtime),
      caller_(caller),
      cluster_(cluster),
      group_size_(plan.wanted.group().size()),
      old_(*cluster.map().view(id_of(plan.wanted.group()))),
      plan_(std::move(plan)),
      scheme_(std::move(*make_scheme(cluster.map().settings(), id_of(old_.group())))),
      last_grant_(last_grant) {
  next_.set_epoch(raw(cluster.next_epoch()));
}

std::vector<pb::Seat*> ViewChange::invited() {
  std::vector<pb::Seat*> seats(next_.mutable_seats()->pointer_begin(),
                               next_.mutable_seats()->pointer_end());
  if (next_.has_successor()) seats.push_back(next_.mutable_successor());
  std::erase_if(seats, [](const pb::Seat* seat) { return seat->role() == pb::ABSENT; });
  return seats;
}

Task<Status> ViewChange::run() {
  const Quorum quorum(old_, *scheme_, co_await seal());
  CO_LET(const Sources sources, choose_sources(quorum));
  CO_TRY(note_rollbacks(quorum, sources));
  CO_TRY(co_await tell_members([&](const pb::Seat& seat, pb::MemberRequest& request) {
    *request.mutable_prepare() = sources.prepare;
    request.mutable_prepare()->set_mode(sources.modes.at(node_of(seat)));
  }));
  if (const Time end = end_of_old_leases(quorum); end > runtime_.now()) {
    reached("old leader's lease waited out");
    co_await runtime_.sleep(end - runtime_.now());
  }
  // A node that joined meanwhile may have brought a later view than the one this began from.
  if (cluster_.map().views().at(id_of(old_.group())).version() != old_.version()) {
    co_return unavailable("the view changed meanwhile");
  }

  conclude_view(quorum, sources);
  co_await cluster_.commit_view(next_);
  spdlog::debug("{} (size {}) has epoch {:x}:{}", describe(id_of(next_.group())), group_size_,
                next_.epoch(), members_in_words(next_));
  // On every member's disk before it serves, so that a coordinator without state finds it.
  CO_TRY(co_await tell_members(
      [this](const pb::Seat&, pb::MemberRequest& request) { *request.mutable_install() = next_; }));
  co_return co_await tell_members(
      [](const pb::Seat&, pb::MemberRequest& request) { request.mutable_start(); });
}

Task<Result<Response>> ViewChange::call(const pb::Seat& seat, pb::MemberRequest request) {
  return caller_.call(cluster_.map().node(node_of(seat)),
                      member_request(next_, std::move(request)));
}

Task<Holdings> ViewChange::seal() {
  std::vector<pb::Seat*> seats = invited();
  for (pb::Seat& seat : plan_.leaving) seats.push_back(&seat);
  std::vector<Task<Result<Response>>> calls;
  for (const pb::Seat* seat : seats) {
    pb::MemberRequest request;
    request.mutable_seal()->set_position(seat->position());
    request.mutable_seal()->set_blank(seat->blank() && !next_.lost());
    for (const pb::Rollback& rollback : old_.rollbacks()) {
      if (rollback.abandoned()) *request.mutable_seal()->add_rollbacks() = rollback;
    }
    calls.push_back(call(*seat, std::move(request)));
  }
  const auto responses = co_await all(runtime_, std::move(calls));
  sealed_at_ = runtime_.now();
  Holdings heard;
  for (size_t i = 0; i < seats.size(); ++i) {
    const Result<Response>& response = responses[i];
    if (response && std::cmp_equal(response->reply.sealed().columns_size(), group_size_)) {
      heard[node_of(*seats[i])] = {position_of(*seats[i]), response->reply.sealed()};
    } else {
      seats[i]->set_role(pb::ABSENT);
    }
  }
  co_return heard;
}

Result<Sources> ViewChange::choose_sources(const Quorum& quorum) {
  if (next_.lost()) {
    // The operator has given up the members that were down then, and no others.
    for (const pb::Seat& seat : old_.seats()) {
      if (seat.role() != pb::ABSENT && !quorum.heard().contains(node_of(seat)))
        return unavailable("a member that is to be salvaged does not answer");
    }
    return salvaged_sources(cluster_.map(), quorum, *scheme_, next_);
  }
  if (has_blank_seats(next_)) return blank_sources(cluster_.map(), next_);
  LET(Sources sources, complete_sources(quorum, *scheme_, next_));
  const auto rolls_forward = [&](const pb::Seat& seat) {
    return seat.role() != pb::ABSENT &&
           sources.modes.at(node_of(seat)) == pb::Prepare::ROLL_FORWARD;
  };
  if (std::ranges::count_if(next_.seats(), rolls_forward) <
      std::max(plan_.least_complete, group_size_))
    return unavailable("too few members are complete");
  if (!std::ranges::all_of(
          plan_.needed, [&](Position position) { return rolls_forward(seat_at(next_, position)); }))
    return unavailable("a data bucket that parity cannot stand in for is not complete");
  return sources;
}

Status ViewChange::note_rollbacks(const Quorum& quorum, const Sources& sources) {
  if (has_blank_seats(next_)) {
    pb::Rollback everything;
    everything.mutable_kept()->set_epoch(old_.epoch());
    if (next_.lost()) add_rollback(*next_.mutable_rollbacks(), everything);
    return Ok{};
  }
  for (uint32_t column = 0; column < group_size_; ++column) {
    if (quorum.is_certain(column)) continue;
    pb::Rollback rollback;
    rollback.set_abandoned(!quorum.awaited(column).empty());
    if (rollback.abandoned() && !plan_.abandons)
      return unavailable("a member that does not answer may hold later writes");
    reached(rollback.abandoned() ? "member abandoned" : "column went on after a crash of all");
    *rollback.mutable_site() =
        make_site(BucketId{old_.group().number() * group_size_ + column}, group_size_);
    const pb::Prepare::Source& source = sources.prepare.sources(static_cast<int>(column));
    *rollback.mutable_kept() = make_stamp(epoch_of(old_), DeltaNumber{source.applied()});
    rollback.set_client(source.proposal().write().receipt().client());
    rollback.set_sequence(source.proposal().write().receipt().sequence());
    add_rollback(*next_.mutable_rollbacks(), rollback);
  }
  return Ok{};
}

void ViewChange::conclude_view(const Quorum& quorum, const Sources& sources) {
  for (pb::Seat& seat : *next_.mutable_seats()) {
    seat.set_blank(false);
    if (seat.role() != pb::ABSENT)
      seat.set_role(sources.modes.at(node_of(seat)) == pb::Prepare::LEARN ? pb::LEARNER
                                                                          : pb::ACTIVE);
    if (seat.role() == pb::ACTIVE) seat.set_fresh(false);
    seat.set_given_up(seat.role() != pb::ACTIVE && (next_.lost() || seat.given_up()));
  }
  next_.set_lost(false);
  next_.clear_survivors();
  if (next_.successor().role() == pb::ABSENT) next_.clear_successor();
  note_baseline(quorum, sources);
}

void ViewChange::note_baseline(const Quorum& quorum, const Sources& sources) {
  next_.clear_baseline();
  const auto is_old = [](const auto& entry) { return entry.second.sealed.format() == 0; };
  if (!plan_.watches || !has_feature(cluster_.map().volume(), Feature::kChangeNotices) ||
      std::ranges::any_of(quorum.heard(), is_old))
    return;
  pb::Baseline baseline;
  for (const pb::Prepare::Source& source : sources.prepare.sources()) {
    bool missed = false;
    bool observed = false;
    for (const pb::Seat& seat : next_.seats()) {
      const bool covers = scheme_->covers(position_of(seat), baseline.columns_size());
      missed |= covers && seat.role() != pb::ACTIVE && !seat.fresh();
      observed |= !covers && seat.role() == pb::ACTIVE;
    }
    pb::Stamp& end = *baseline.add_columns();
    if (!missed || !observed || source.has_proposal()) continue;
    end = make_stamp(Epoch{source.last_epoch() != 0 ? source.last_epoch() : next_.epoch()},
                     DeltaNumber{source.applied()});
    baseline.set_epoch(next_.epoch());
  }
  if (baseline.epoch() != 0) *next_.mutable_baseline() = std::move(baseline);
}

Time ViewChange::end_of_old_leases(const Quorum& quorum) const {
  Time end;
  if (has_blank_seats(old_) && !old_.lost()) return end;
  for (uint32_t column = 0; column < group_size_; ++column) {
    // An empty folder in the leader's place says nothing of the leader.
    const pb::Seat* leader = leader_of(old_, column);
    if (leader != nullptr && quorum.is_current(node_of(*leader)) && !next_.lost()) continue;
    end = std::max(end, last_grant_ + with_drift(kLease));
    if (next_.lost() || !quorum.reaches_followers(column))
      end = std::max(end, sealed_at_ + with_drift(kLease));
    for (const auto& [node, member] : quorum.heard()) {
      end = std::max(end,
                     sealed_at_ + with_drift(from_milliseconds(member.column(column).lease_ms())));
    }
  }
  return end;
}

Task<Status> ViewChange::tell_members(
    std::function<void(const pb::Seat&, pb::MemberRequest&)> fill) {
  const std::vector<pb::Seat*> seats = invited();
  std::vector<Task<Result<Response>>> calls;
  for (const pb::Seat* seat : seats) {
    pb::MemberRequest request;
    fill(*seat, request);
    calls.push_back(call(*seat, std::move(request)));
  }
  const auto responses = co_await all(runtime_, std::move(calls));
  for (size_t i = 0; i < responses.size(); ++i) {
    if (responses[i]) continue;
    culprit_ = node_of(*seats[i]);
    co_return responses[i].error();
  }
  co_return Ok{};
}

}  // namespace lhrs
