#include "server/recovery/gathering.h"

#include "common/runtime/concurrency.h"
#include "server/store/cache/cold_reads.h"

namespace lhrs {
namespace {

// Asks for the seat's own shares, or has it decode those of `position`.
Task<Result<Answer>> ask(Peers& peers, const pb::Seat& seat, Position position,
                         const Question& question) {
  const Pieces& pieces = question.pieces;
  if (peers.is_self(seat)) {
    std::vector<Held> held = co_await read_pieces(peers.shard(), pieces, question.priority);
    co_return Answer{position, applied_in(peers.shard()), std::move(held)};
  }
  pb::MemberRequest request;
  request.mutable_read_shares()->mutable_pieces()->Add(pieces.begin(), pieces.end());
  request.mutable_read_shares()->set_priority(raw(question.priority));
  request.mutable_read_shares()->set_jointly(question.jointly);
  if (position != position_of(seat)) request.mutable_read_shares()->set_target(raw(position));
  CO_LET(Response response, co_await peers.call(seat, std::move(request)));
  pb::Shares& shares = *response.reply.mutable_shares();
  if (response.parts.size() != pieces.size() ||
      std::cmp_not_equal(shares.shares_size(), pieces.size()) ||
      std::cmp_not_equal(shares.applied_size(), peers.group_size())) {
    co_return invalid("a member answered with the wrong number of shares");
  }
  Answer answer{position};
  for (const uint64_t applied : shares.applied()) answer.applied.push_back(DeltaNumber{applied});
  if (shares.busy()) peers.context().throttle.note_busy_peer();
  for (pb::Share& share : *shares.mutable_shares()) {
    const Bytes& bytes = response.parts[answer.held.size()];
    answer.held.push_back(
        {std::move(*share.mutable_cells()), share.damaged() ? std::nullopt : std::optional(bytes)});
  }
  co_return answer;
}

size_t fewest_intact_shares(const Answers& answers, size_t pieces) {
  size_t fewest = answers.size();
  for (size_t i = 0; i < pieces; ++i) {
    fewest = std::min<size_t>(fewest, std::ranges::count_if(answers, [i](const Answer& answer) {
                                return answer.held[i].bytes.has_value();
                              }));
  }
  return fewest;
}

Task<Result<Answers>> gather(Peers& peers, Position target, const Question& question) {
  const auto seats = sources_for(peers, target);
  Answers answers;
  std::optional<Error> failure;
  for (size_t next = 0;;) {
    const size_t intact = fewest_intact_shares(answers, question.pieces.size());
    if (intact >= peers.group_size()) co_return answers;
    if (next == seats.size()) break;
    std::vector<Task<Result<Answer>>> calls;
    for (; next < seats.size() && intact + calls.size() < peers.group_size(); ++next) {
      calls.push_back(ask(peers, *seats[next], position_of(*seats[next]), question));
    }
    for (auto& answer : co_await all(peers.runtime(), std::move(calls))) {
      if (answer) {
        answers.push_back(std::move(*answer));
      } else {
        failure = answer.error();
      }
    }
  }
  if (failure) co_return *failure;
  co_return answers;
}

// Only a parity member logs every column, so only it can line up the shares of all members.
Task<Result<Answers>> delegate(Peers& peers, Position target, const Question& question) {
  auto seats = sources_for(peers, target);
  std::erase_if(seats, [&](const pb::Seat* seat) { return seat->position() < peers.group_size(); });
  if (seats.empty()) co_return Answers();
  const pb::Seat& seat = *seats[peers.runtime().random() % seats.size()];
  co_return co_await delegate_to(peers, seat, target, question);
}

}  // namespace

std::vector<DeltaNumber> applied_in(const Shard& shard) {
  std::vector<DeltaNumber> applied(shard.group_size());
  for (const auto& [number, column] : shard.columns()) applied[number] = column.applied();
  return applied;
}

std::vector<const pb::Seat*> sources_for(const Peers& peers, std::optional<Position> target) {
  std::vector<const pb::Seat*> seats;
  for (const pb::Seat& seat : peers.view().seats()) {
    if (seat.role() != pb::ACTIVE || position_of(seat) == target) continue;
    seats.insert(peers.is_self(seat) ? seats.begin() : seats.end(), &seat);
  }
  return seats;
}

Task<Result<Answers>> delegate_to(Peers& peers, const pb::Seat& seat, Position target,
                                  const Question& question) {
  Answers answers;
  CO_LET(Answer answer, co_await ask(peers, seat, target, question));
  answers.push_back(std::move(answer));
  co_return answers;
}

// A successor copies from the seat's holder, and decodes only what that cannot give.
Task<Result<Answers>> collect_shares(Peers& peers, Position target, const Question& question) {
  const pb::View& view = peers.view();
  Answers answers;
  if (view.has_successor() && peers.is_self(view.successor()) &&
      seat_at(view, target).role() == pb::ACTIVE) {
    CO_LET(Answer copy, co_await ask(peers, seat_at(view, target), target, question));
    answers.push_back(std::move(copy));
    if (fewest_intact_shares(answers, question.pieces.size()) == 1) co_return answers;
  }
  CO_LET(Answers others,
         co_await (peers.shard().sees_all() ? gather : delegate)(peers, target, question));
  std::ranges::move(others, std::back_inserter(answers));
  co_return answers;
}

}  // namespace lhrs
