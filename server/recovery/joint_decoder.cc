#include "server/recovery/joint_decoder.h"

#include "common/runtime/coverage.h"

namespace lhrs {
namespace {

constexpr uint64_t kBatchesAhead = 3;
// With those that were under way when the limit was reached.
constexpr size_t kBatchesKept = 2 * kBatchesAhead;
constexpr Duration kWaitForOthers = 1s;

bool is_whole(const pb::Piece& piece) {
  return piece.offset() == 0 && piece.length() == capacity_of(Rank{piece.rank()});
}

}  // namespace

bool JointDecoder::Learner::is_far_behind() const {
  return follows && made - taken >= kBatchesAhead;
}

JointDecoder::JointDecoder(Peers& peers) : peers_(peers), changed_(peers.runtime()) {
  for (const pb::Seat& seat : peers.view().seats()) {
    if (seat.role() == pb::LEARNER) learners_[position_of(seat)];
    // If no parity member is active, all learners are parity members, and one serves as well.
    if (seat.position() >= peers.group_size() && seat.role() != pb::ABSENT &&
        (hub_ == nullptr || (hub_->role() != pb::ACTIVE && seat.role() == pb::ACTIVE)))
      hub_ = &seat;
  }
  if (learners_.size() < 2 || !peers.shard().scheme().mixes_columns() ||
      sources_for(peers, std::nullopt).size() < peers.group_size())
    hub_ = nullptr;
}

bool JointDecoder::learns_jointly() const {
  const Shard& shard = peers_.shard();
  return hub_ != nullptr && !shard.record().whole() &&
         peers_.is_self(seat_at(peers_.view(), shard.position())) &&
         learners_.contains(shard.position());
}

Task<Rank> JointDecoder::meet(Rank first) {
  if (!learns_jointly() || std::exchange(has_met_, true)) co_return first;
  const Position own = peers_.shard().position();
  if (peers_.is_self(*hub_)) co_return co_await agree_on_start(own, first);
  // A hub of format 1 sees a request for no shares.
  pb::MemberRequest request;
  request.mutable_read_shares()->set_jointly(true);
  request.mutable_read_shares()->set_target(raw(own));
  request.mutable_read_shares()->set_starts_at(raw(first));
  const auto response = co_await peers_.call(*hub_, std::move(request));
  co_return response ? std::max(first, Rank{response->reply.shares().starts_at()}) : first;
}

Task<Rank> JointDecoder::agree_on_start(Position learner, Rank first) {
  learners_.at(learner).starts_at = first;
  changed_.notify();
  const auto has_come = [](const auto& other) { return other.second.starts_at.has_value(); };
  co_await changed_.until([&] { return std::ranges::all_of(learners_, has_come); },
                          peers_.runtime().now() + kWaitForOthers);
  for (const auto& [position, other] : learners_)
    first = std::max(first, other.starts_at.value_or(first));
  co_return first;
}

Task<Result<std::vector<Held>>> JointDecoder::decode_own(Question question) {
  const Shard& shard = peers_.shard();
  if (!learns_jointly())
    return decode(peers_, shard.position(), std::move(question.pieces), question.priority);
  if (peers_.is_self(*hub_)) return decode_for(shard.position(), std::move(question));
  question.jointly = true;
  return decode_at(peers_, *hub_, std::move(question));
}

Task<Result<Response>> JointDecoder::serve(pb::ReadShares request) {
  if (hub_ == nullptr || !peers_.is_self(*hub_) || !request.has_target() ||
      std::cmp_greater_equal(request.target(), peers_.view().seats_size()) ||
      !learners_.contains(Position{request.target()}) ||
      !std::ranges::all_of(request.pieces(), is_whole))
    co_return invalid("this member does not decode that for its group's learners");
  if (request.has_starts_at()) {
    const Rank start =
        co_await agree_on_start(Position{request.target()}, Rank{request.starts_at()});
    Response response;
    response.reply.mutable_shares()->set_starts_at(raw(start));
    co_return response;
  }
  CO_LET(std::vector<Held> held,
         co_await decode_for(Position{request.target()}, question_in(request)));
  co_return answer_with(peers_, std::move(held));
}

Task<Result<std::vector<Held>>> JointDecoder::decode_for(Position target, Question question) {
  const Pieces& pieces = question.pieces;
  co_await await_turn(target, pieces);
  Learner& learner = learners_.at(target);
  Batch taken{0, applied_in(peers_.shard())};
  Question rest{{}, question.priority};
  for (const pb::Piece& piece : pieces) {
    Batch* batch = find_kept(learner, Rank{piece.rank()});
    if (batch == nullptr) {
      rest.pieces.push_back(piece);
      continue;
    }
    reached("share kept for another learner");
    taken.shares.insert(batch->shares.extract(Rank{piece.rank()}));
    learner.taken = std::max(learner.taken, batch->number);
    learner.follows = true;
    changed_.notify();
  }
  if (!rest.pieces.empty()) {
    CO_LET(std::vector<Held> decoded, co_await decode_and_keep(target, rest));
    if (!std::ranges::all_of(taken.shares, [&](const auto& share) {
          return is_unchanged(share.first, taken.applied);
        }))
      co_return co_await decode(peers_, target, pieces, question.priority);
    for (size_t i = 0; i < decoded.size(); ++i)
      taken.shares.try_emplace(Rank{rest.pieces[i].rank()}, std::move(decoded[i]));
  }
  std::vector<Held> results;
  results.reserve(pieces.size());
  for (const pb::Piece& piece : pieces) results.push_back(taken.shares.at(Rank{piece.rank()}));
  co_return results;
}

Task<> JointDecoder::await_turn(Position target, const Pieces& pieces) {
  const auto is_under_way = [this](const pb::Piece& piece) {
    return under_way_.contains(Rank{piece.rank()});
  };
  const auto is_at_hand = [&](const pb::Piece& piece) {
    return is_under_way(piece) || find_kept(learners_.at(target), Rank{piece.rank()}) != nullptr;
  };
  const auto holds_back = [target](const auto& other) {
    return other.first != target && other.second.is_far_behind();
  };
  // One that is behind itself must go on, or each would wait for the other.
  const auto may_go_on = [&] {
    return std::ranges::any_of(pieces, is_at_hand) || std::ranges::none_of(learners_, holds_back);
  };
  if (!co_await changed_.until(may_go_on, peers_.runtime().now() + kWaitForOthers)) {
    reached("learner left behind");
    for (auto& other : learners_) other.second.follows &= !holds_back(other);
    changed_.notify();
  }
  co_await changed_.until([&] { return std::ranges::none_of(pieces, is_under_way); });
}

JointDecoder::Batch* JointDecoder::find_kept(Learner& learner, Rank rank) const {
  const auto found = std::ranges::find_if(learner.kept, [&](const Batch& batch) {
    return batch.shares.contains(rank) && is_unchanged(rank, batch.applied);
  });
  return found == learner.kept.end() ? nullptr : &*found;
}

bool JointDecoder::is_unchanged(Rank rank, const std::vector<DeltaNumber>& applied) const {
  return std::ranges::all_of(peers_.shard().columns(), [&](const auto& entry) {
    const auto& [number, column] = entry;
    return applied[number] >= column.trimmed() &&
           column.log.touching(rank, applied[number]).empty();
  });
}

Task<Result<std::vector<Held>>> JointDecoder::decode_and_keep(Position target, Question question) {
  for (const pb::Piece& piece : question.pieces) under_way_.insert(Rank{piece.rank()});
  const Finally end([&] {
    for (const pb::Piece& piece : question.pieces) under_way_.erase(Rank{piece.rank()});
    changed_.notify();
  });
  std::vector<Position> positions;
  positions.reserve(learners_.size());
  for (const auto& [position, learner] : learners_) positions.push_back(position);
  CO_LET(auto decoded, co_await decode_each(peers_, std::move(positions), question));
  for (auto& [position, learner] : learners_) {
    if (position == target) continue;
    Batch batch{learner.made + 1, applied_in(peers_.shard())};
    for (size_t i = 0; i < question.pieces.size(); ++i) {
      // Without a Δ-record, a share that cannot be decoded now may become so.
      Held& held = decoded.at(position)[i];
      if (held.bytes && std::ranges::any_of(held.cells, &pb::Cell::has_key))
        batch.shares.try_emplace(Rank{question.pieces[i].rank()}, std::move(held));
    }
    if (batch.shares.empty()) continue;
    learner.made = batch.number;
    learner.kept.push_back(std::move(batch));
    if (learner.kept.size() > kBatchesKept) learner.kept.pop_front();
  }
  co_return std::move(decoded.at(target));
}

}  // namespace lhrs
