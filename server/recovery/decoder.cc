#include "server/recovery/decoder.h"

#include <spdlog/spdlog.h>

#include "common/coding/checksum.h"
#include "common/runtime/concurrency.h"
#include "common/runtime/coverage.h"
#include "server/store/cache/cold_reads.h"

namespace lhrs {
namespace {

// Each is let go before the next is read, since a request may name many. The caller holds a
// bucket's lock, so users wait for this.
Task<std::vector<Held>> check_own(Shard& shard, const Pieces& pieces) {
  std::vector<Held> verdicts;
  for (const pb::Piece& piece : pieces) {
    const pb::Piece whole = whole_piece(Rank{piece.rank()});
    bool fine = !has_live(shard.load(Rank{piece.rank()}).cells());
    if (!fine) {
      const std::vector<Held> own = co_await read_pieces(shard, {&whole, 1}, Priority::kUser);
      fine = own.front().bytes || !has_live(own.front().cells);
    }
    verdicts.push_back({{}, fine ? std::optional(Bytes()) : std::nullopt});
  }
  co_return verdicts;
}

// Applies the logged Δ-records that the answering member had not applied yet.
Status catch_up(const Shard& shard, Answer& answer, size_t index, const pb::Piece& piece) {
  Held& held = answer.held[index];
  for (const auto& [number, column] : shard.columns()) {
    if (!shard.scheme().covers(answer.position, number)) continue;
    if (answer.applied[number] < column.trimmed()) return unavailable("a share is too old");
    for (const DeltaNumber logged :
         column.log.touching(Rank{piece.rank()}, answer.applied[number])) {
      reached("share caught up from the log");
      const Delta delta = column.log.read(logged);
      const auto& changes = delta.message.changes();
      const auto change = std::ranges::find(changes, piece.rank(), &pb::CellChange::rank);
      if (change->blind()) return unavailable("the record is changing");
      cell_at(&held.cells, number) = change->cell();
      const Bytes& payload = delta.payloads[change - changes.begin()];
      if (!held.bytes || payload.empty() || piece.length() == 0) continue;
      const Bytes difference = Bytes::zeros(piece.length());
      copy_overlap(payload.span(), change->offset(), difference.span(), piece.offset());
      const Bytes share = Bytes::zeros(shard.scheme().extent(answer.position, piece.length()));
      copy_overlap(held.bytes->span(), 0, share.span(), 0);
      shard.scheme().update(answer.position, number, 0, difference.span(), share.span());
      held.bytes = share;
    }
  }
  return Ok{};
}

// Of the one record among the cells.
bool checksum_holds(const NodeStore& store, const pb::Piece& piece, const Cells& cells,
                    const Bytes& bytes) {
  const pb::Cell& cell = *std::ranges::find_if(cells, &pb::Cell::has_key);
  if (piece.offset() > 0 || piece.length() < cell.length() ||
      record_checksum(bytes.span(), 0, store.page_size()) == cell.checksum())
    return true;
  spdlog::error("the record decoded at rank {:x} fails its checksum", piece.rank());
  reached("BUG: decoded wrongly");
  return false;
}

// The whole frames around the piece; or none, if the target has no bytes.
pb::Piece framed(const Scheme& scheme, Position target, const pb::Piece& piece) {
  const Rank rank{piece.rank()};
  if (scheme.extent(target, 1) == 0) return make_piece(rank, 0, 0);
  const uint32_t begin = round_down(piece.offset(), scheme.frame());
  const uint32_t end = std::min<uint32_t>(round_up(piece.offset() + piece.length(), scheme.frame()),
                                          capacity_of(rank));
  return make_piece(rank, begin, end - begin);
}

// Takes a member's cells into `known`, unless it is at another state of the record group.
bool agree(const Scheme& scheme, std::vector<const pb::Cell*>& known, Position position,
           const Cells& cells) {
  for (uint32_t column = 0; column < known.size(); ++column) {
    if (scheme.covers(position, column) && known[column] != nullptr &&
        !same_stamp(known[column]->stamp(), cell_at(cells, column).stamp())) {
      return false;
    }
  }
  for (uint32_t column = 0; column < known.size(); ++column) {
    if (scheme.covers(position, column)) known[column] = &cell_at(cells, column);
  }
  return true;
}

// After a loss, fewer than a group size of members may be left. A column without bytes at this rank
// then stands for its member.
void add_empty_columns(const Shard& shard, Position target, const pb::RankRecord& own,
                       std::vector<const pb::Cell*>& known, std::vector<Share>& shares) {
  for (uint32_t column = 0; column < known.size(); ++column) {
    if (known[column] == nullptr && shard.sees_all() && shard.record().whole())
      known[column] = &cell_at(own.cells(), column);
    if (shares.size() < known.size() && data_position(column) != target &&
        known[column] != nullptr && known[column]->checksum() == 0 &&
        std::ranges::count(shares, column, &Share::position) == 0)
      shares.push_back({column, Bytes()});
  }
}

Held solve(const Shard& shard, Position target, const Answers& answers, size_t index,
           const pb::Piece& piece) {
  const Scheme& scheme = shard.scheme();
  const uint32_t group_size = shard.group_size();
  std::vector<const pb::Cell*> known(group_size);
  std::vector<Share> shares;
  for (const Answer& answer : answers) {
    const auto& [cells, bytes] = answer.held[index];
    if (!agree(scheme, known, answer.position, cells)) {
      spdlog::error("members disagree on the versions at rank {:x}", piece.rank());
      reached("BUG: members disagree");
    } else if (bytes && shares.size() < group_size) {
      shares.push_back({raw(answer.position), *bytes});
    }
  }
  pb::RankRecord own;
  if (shares.size() < group_size && scheme.mixes_columns() &&
      (shares.empty() || shares.front().position != raw(target))) {
    own = shard.load(Rank{piece.rank()});
    add_empty_columns(shard, target, own, known, shares);
  }
  Held result;
  for (uint32_t column = 0; column < group_size; ++column) {
    if (!scheme.covers(target, column)) continue;
    if (known[column] == nullptr) return {};
    cell_at(&result.cells, column) = *known[column];
  }
  const uint32_t stored = longest(result.cells);
  const uint32_t length = std::min(piece.length(), stored - std::min(stored, piece.offset()));
  const auto is_right = [&](const Bytes& record) {
    return checksum_holds(shard.store(), piece, result.cells, record);
  };
  if (length == 0) {
    result.bytes = Bytes();
  } else if (std::ranges::all_of(result.cells,
                                 [](const pb::Cell& cell) { return cell.checksum() == 0; })) {
    result.bytes = Bytes::zeros(scheme.extent(target, length));
  } else if (!shares.empty() && shares.front().position == raw(target)) {
    const Bytes copy = shares.front().bytes.slice(0, scheme.extent(target, length));
    if (!is_data(target, group_size) || scheme.home_of(raw(target)) != target || is_right(copy))
      result.bytes = copy;
  } else if (shares.size() == group_size) {
    result.bytes = scheme.solve(target, shares, length, is_right);
  }
  return result;
}

// Gathers, and brings the answers to the state that this member has when it returns.
Task<Result<Answers>> line_up(Peers& peers, Task<Result<Answers>> gathering, const Pieces& pieces) {
  Shard& shard = peers.shard();
  const auto pin = shard.pin_logs();
  CO_LET(Answers answers, co_await gathering);
  const auto has_all_that_they_had = [&] {
    return std::ranges::all_of(answers, [&](const Answer& answer) {
      return std::ranges::all_of(shard.columns(), [&](const auto& column) {
        return shard.applied(column.first) >= answer.applied[column.first];
      });
    });
  };
  if (!co_await shard.advanced().until(has_all_that_they_had, peers.patience())) {
    co_return unavailable("this member lags behind its group");
  }
  for (size_t i = 0; i < pieces.size(); ++i) {
    for (Answer& answer : answers) CO_TRY(catch_up(shard, answer, i, pieces[i]));
  }
  co_return answers;
}

std::vector<Held> solve_all(const Shard& shard, Position target, const Answers& answers,
                            const Pieces& pieces) {
  std::vector<Held> results;
  results.reserve(pieces.size());
  for (size_t i = 0; i < pieces.size(); ++i)
    results.push_back(solve(shard, target, answers, i, pieces[i]));
  return results;
}

}  // namespace

pb::Piece make_piece(Rank rank, uint32_t offset, uint32_t length) {
  pb::Piece piece;
  piece.set_rank(raw(rank));
  piece.set_offset(offset);
  piece.set_length(length);
  return piece;
}

Task<Result<std::vector<Held>>> decode(Peers& peers, Position target, Pieces wanted,
                                       Priority priority) {
  const Scheme& scheme = peers.shard().scheme();
  if (auto outside = peers.context().scheme->decode(peers, target, wanted))
    co_return co_await *outside;
  Question question{{}, priority};
  Pieces& pieces = question.pieces;
  for (const pb::Piece& piece : wanted) pieces.push_back(framed(scheme, target, piece));
  CO_LET(const Answers answers,
         co_await line_up(peers, collect_shares(peers, target, question), pieces));
  std::vector<Held> results = solve_all(peers.shard(), target, answers, pieces);
  for (size_t i = 0; i < pieces.size(); ++i) {
    if (std::optional<Bytes>& bytes = results[i].bytes)
      bytes = bytes->slice(wanted[i].offset() - pieces[i].offset(),
                           scheme.extent(target, wanted[i].length()));
  }
  co_return results;
}

Task<Result<std::map<Position, std::vector<Held>>>> decode_each(Peers& peers,
                                                                std::vector<Position> learners,
                                                                Question question) {
  CO_LET(
      const Answers answers,
      co_await line_up(peers, collect_shares(peers, learners.front(), question), question.pieces));
  std::map<Position, std::vector<Held>> results;
  for (const Position learner : learners)
    results[learner] = solve_all(peers.shard(), learner, answers, question.pieces);
  co_return results;
}

Task<Result<std::vector<Held>>> decode_at(Peers& peers, const pb::Seat& seat, Question question) {
  const Position own = peers.shard().position();
  CO_LET(const Answers answers,
         co_await line_up(peers, delegate_to(peers, seat, own, question), question.pieces));
  co_return solve_all(peers.shard(), own, answers, question.pieces);
}

Task<Result<std::set<Rank>>> find_endangered(Peers& peers, std::vector<Rank> ranks) {
  std::set<Rank> found;
  const auto seats = sources_for(peers, std::nullopt);

  // Spare members alone prove nothing: one that was built after the rot lacks the record too.
  const bool none_is_missed = std::ranges::all_of(peers.view().seats(), [](const pb::Seat& seat) {
    return seat.role() == pb::ACTIVE || seat.fresh();
  });
  if (ranks.empty() || peers.all_present() ||
      (seats.size() > peers.group_size() && none_is_missed) ||
      !peers.shard().scheme().mixes_columns())
    co_return found;
  pb::MemberRequest request;
  request.mutable_read_shares()->set_check_only(true);
  for (const Rank rank : ranks)
    *request.mutable_read_shares()->add_pieces() = make_piece(rank, 0, 0);
  std::vector<Task<Result<Response>>> calls;
  calls.reserve(seats.size());
  for (const pb::Seat* seat : seats) calls.push_back(peers.call(*seat, request));

  for (const Result<Response>& response : co_await all(peers.runtime(), std::move(calls))) {
    CO_TRY(response);
    const auto& shares = response->reply.shares().shares();
    for (int i = 0; i < shares.size() && std::cmp_less(i, ranks.size()); ++i) {
      if (shares[i].damaged()) found.insert(ranks[i]);
    }
  }
  if (!found.empty()) reached("rank spared for an absent member");
  co_return found;
}

Question question_in(const pb::ReadShares& request) {
  return {
      {request.pieces().begin(), request.pieces().end()},
      static_cast<Priority>(std::min<uint32_t>(request.priority(), raw(Priority::kBackground)))};
}

Task<Result<Response>> serve_shares(Peers& peers, pb::ReadShares request) {
  Question question = question_in(request);
  std::vector<Held> held;
  if (request.check_only()) {
    held = co_await check_own(peers.shard(), question.pieces);
  } else if (!request.has_target()) {
    held = co_await read_pieces(peers.shard(), question.pieces, question.priority);
  } else {
    if (!peers.shard().is_parity()) co_return invalid("only a parity bucket decodes");
    if (std::cmp_greater_equal(request.target(), peers.view().seats_size()))
      co_return invalid("no such seat");
    CO_LET(held, co_await decode(peers, Position{request.target()}, std::move(question.pieces),
                                 question.priority));
  }
  co_return answer_with(peers, std::move(held), request.column_only());
}

Response answer_with(const Peers& peers, std::vector<Held> held, bool column_only) {
  Response response;
  pb::Shares& shares = *response.reply.mutable_shares();
  for (const DeltaNumber applied : applied_in(peers.shard())) shares.add_applied(raw(applied));
  shares.set_busy(peers.context().throttle.busy());
  for (auto& [cells, bytes] : held) {
    pb::Share& share = *shares.add_shares();
    *share.mutable_cells() = std::move(cells);
    share.set_damaged(!bytes);
    const Bytes whole = bytes.value_or(Bytes());
    response.parts.push_back(column_only ? peers.shard().scheme().code().column_in(whole) : whole);
  }
  return response;
}

}  // namespace lhrs
