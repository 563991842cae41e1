#include "server/coordinator/view_change.h"

#include <spdlog/spdlog.h>

#include "common/addressing/settings.h"
#include "common/runtime/coverage.h"

namespace lhrs {
namespace {

// Clocks may run up to a twentieth fast or slow.
Duration with_drift(Duration lease) { return lease + lease / 8; }

std::string members_in_words(const pb::View& view) {
  std::string words;
  for (const pb::Seat* seat : members_of(view))
    words += fmt::format(" {} {}", seat->node(), pb::Role_Name(seat->role()));
  return words;
}

pb::BucketState blank_state(const ClusterMap& map, const pb::View& view, uint32_t column) {
  const GroupId group = id_of(view.group());
  pb::BucketState state;
  // No earlier step is news to it.
  state.mutable_shape()->set_ticket(map.file(group.file).ticket());
  if (!map.in_use(group, column)) return state;
  state.set_open(true);
  state.set_level(map.image(group.file).level_of(BucketId{group.number * group.size + column}));
  state.set_lost(view.lost());
  return state;
}

}  // namespace

bool has_blank_seats(const pb::View& view) {
  return std::ranges::any_of(view.seats(), &pb::Seat::blank);
}

ViewChange::ViewChange(Runtime& runtime, Caller& caller, Ledger& ledger, Plan plan, Time last_grant)
    : runtime_(runtime),
      caller_(caller),
      ledger_(ledger),
      group_size_(plan.wanted.group().size()),
      old_(*ledger.map().view(id_of(plan.wanted.group()))),
      next_(std::move(plan.wanted)),
      leaving_(std::move(plan.leaving)),
      least_complete_(std::max(plan.least_complete, group_size_)),
      needed_(std::move(plan.needed)),
      scheme_(std::move(*Scheme::of(ledger.map().settings(), id_of(old_.group())))),
      last_grant_(last_grant) {
  next_.set_epoch(ledger.next_epoch());
}

std::vector<pb::Seat*> ViewChange::invited() {
  std::vector<pb::Seat*> seats(next_.mutable_seats()->pointer_begin(),
                               next_.mutable_seats()->pointer_end());
  if (next_.has_heir()) seats.push_back(next_.mutable_heir());
  std::erase_if(seats, [](const pb::Seat* seat) { return seat->role() == pb::ABSENT; });
  return seats;
}

Task<Status> ViewChange::run() {
  co_await seal();
  CO_TRY(has_blank_seats(next_) ? choose_for_blank_seats() : choose_sources());
  CO_TRY(co_await tell_members([this](const pb::Seat& seat, pb::MemberRequest& request) {
    *request.mutable_prepare() = prepare_;
    request.mutable_prepare()->set_mode(modes_.at(seat.node()));
  }));
  if (const Time end = end_of_old_leases(); end > runtime_.now()) {
    reached("old leader's lease waited out");
    co_await runtime_.sleep(end - runtime_.now());
  }
  // A node that joined meanwhile may have brought a later view than the one this began from.
  if (ledger_.map().views().at(id_of(old_.group())).version() != old_.version()) {
    co_return unavailable("the view changed meanwhile");
  }

  next_.set_lost(false);
  for (pb::Seat& seat : *next_.mutable_seats()) {
    seat.set_blank(false);
    if (seat.role() == pb::ABSENT) continue;
    seat.set_role(modes_.at(seat.node()) == pb::Prepare::LEARN ? pb::LEARNER : pb::ACTIVE);
    if (seat.role() == pb::ACTIVE) seat.set_fresh(false);
  }
  if (next_.heir().role() == pb::ABSENT) next_.clear_heir();
  co_await ledger_.commit({next_});
  spdlog::debug("{} (size {}) has epoch {:x}:{}", describe(id_of(next_.group())), group_size_,
                next_.epoch(), members_in_words(next_));
  // On every member's disk before it serves, so that a coordinator without state finds it.
  CO_TRY(co_await tell_members(
      [this](const pb::Seat&, pb::MemberRequest& request) { *request.mutable_install() = next_; }));
  co_return co_await tell_members(
      [](const pb::Seat&, pb::MemberRequest& request) { request.mutable_start(); });
}

Task<Result<Response>> ViewChange::call(const pb::Seat& seat, pb::MemberRequest request) {
  return caller_.call(ledger_.map().node(NodeId{seat.node()}),
                      member_request(next_.group(), next_.epoch(), std::move(request)));
}

Task<> ViewChange::seal() {
  std::vector<pb::Seat*> seats = invited();
  const size_t staying = seats.size();
  for (pb::Seat& seat : leaving_) seats.push_back(&seat);
  std::vector<Task<Result<Response>>> calls;
  for (const pb::Seat* seat : seats) {
    pb::MemberRequest request;
    request.mutable_seal()->set_position(seat->position());
    request.mutable_seal()->set_blank(seat->blank());
    calls.push_back(call(*seat, std::move(request)));
  }
  const auto responses = co_await all(runtime_, std::move(calls));
  sealed_at_ = runtime_.now();
  for (size_t i = 0; i < seats.size(); ++i) {
    const Result<Response>& response = responses[i];
    if (!response || std::cmp_not_equal(response->reply.sealed().columns_size(), group_size_)) {
      seats[i]->set_role(pb::ABSENT);
      continue;
    }
    const pb::Sealed& sealed = sealed_[seats[i]->node()] = response->reply.sealed();
    const bool complete = sealed.whole() && sealed.joined_epoch() >= old_.epoch();
    if (i < staying)
      modes_[seats[i]->node()] = complete ? pb::Prepare::ROLL_FORWARD : pb::Prepare::LEARN;
  }
}

bool ViewChange::is_complete(const pb::Seat& seat) const {
  const auto mode = modes_.find(seat.node());
  return mode != modes_.end() && mode->second == pb::Prepare::ROLL_FORWARD;
}

const pb::Seat* ViewChange::most_advanced(uint32_t column) const {
  const auto applied = [&](const pb::Seat* seat) {
    return sealed_.at(seat->node()).columns(static_cast<int>(column)).applied();
  };
  const pb::Seat* best = nullptr;
  for (const pb::Seat* seat : members_of(next_)) {
    if (!is_complete(*seat) || !scheme_->covers(seat->position(), column)) continue;
    if (best == nullptr || applied(seat) > applied(best)) best = seat;
  }
  return best;
}

Status ViewChange::choose_sources() {
  prepare_.clear_sources();
  if (std::ranges::count_if(next_.seats(), [this](const pb::Seat& seat) {
        return is_complete(seat);
      }) < least_complete_) {
    return unavailable("too few members are complete");
  }
  if (!std::ranges::all_of(needed_, [this](uint32_t position) {
        return is_complete(next_.seats(static_cast<int>(position)));
      }))
    return unavailable("a data bucket that parity cannot stand in for is not complete");
  for (int column = 0; std::cmp_less(column, group_size_); ++column) {
    const uint32_t best = most_advanced(column)->node();
    const pb::Sealed::Column& newest = sealed_.at(best).columns(column);
    for (const pb::Seat* seat : members_of(next_)) {
      // Only a disk that lost what it had synced can be behind the log.
      if (is_complete(*seat) && scheme_->covers(seat->position(), column) &&
          sealed_.at(seat->node()).columns(column).applied() < newest.trimmed()) {
        modes_[seat->node()] = pb::Prepare::LEARN;
        return choose_sources();
      }
    }
    pb::Prepare::Source& source = *prepare_.add_sources();
    source.set_node(best);
    source.set_applied(newest.applied());
  }
  return Ok{};
}

// A new group is blank throughout. After a loss, the data buckets that are left define the group.
Status ViewChange::choose_for_blank_seats() {
  const bool all_blank = std::ranges::all_of(next_.seats(), &pb::Seat::blank);
  if (modes_.size() < group_size_) return unavailable("too few members answer");
  for (const pb::Seat* seat : invited()) {
    if (seat->position() >= group_size_) modes_[seat->node()] = pb::Prepare::LEARN;
    if (seat->blank()) modes_[seat->node()] = pb::Prepare::START_EMPTY;
  }
  for (int column = 0; std::cmp_less(column, group_size_); ++column) {
    const pb::Seat& seat = next_.seats(column);
    if (!all_blank && (seat.role() == pb::ABSENT || modes_.at(seat.node()) == pb::Prepare::LEARN)) {
      return unavailable("a data bucket is missing");
    }
    pb::Prepare::Source& source = *prepare_.add_sources();
    if (seat.blank()) {
      *source.mutable_blank() = blank_state(ledger_.map(), next_, column);
    } else {
      source.set_node(seat.node());
      source.set_applied(sealed_.at(seat.node()).columns(column).applied());
    }
  }
  return Ok{};
}

Time ViewChange::end_of_old_leases() const {
  Time end;
  if (has_blank_seats(old_) && !old_.lost()) return end;
  for (int column = 0; std::cmp_less(column, group_size_); ++column) {
    const pb::Seat* leader = leader_of(old_, column);
    const auto sealed = leader == nullptr ? sealed_.end() : sealed_.find(leader->node());
    // An empty folder in the leader's place says nothing of the leader.
    if (sealed != sealed_.end() && sealed->second.joined_epoch() >= old_.epoch() &&
        sealed->second.whole() && !next_.lost())
      continue;
    end = std::max(end, last_grant_ + with_drift(kLease));
    if (has_blank_seats(next_)) end = std::max(end, sealed_at_ + with_drift(kLease));
    for (const auto& [node, member] : sealed_) {
      end = std::max(end,
                     sealed_at_ + with_drift(from_milliseconds(member.columns(column).lease_ms())));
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
    culprit_ = seats[i]->node();
    co_return responses[i].error();
  }
  co_return Ok{};
}

}  // namespace lhrs
