#include "server/node/preparation.h"

#include "common/addressing/admission/request_form.h"
#include "common/addressing/eras.h"
#include "common/addressing/settings.h"
#include "common/runtime/coverage.h"

namespace lhrs {
namespace {

constexpr uint64_t kEndOfRanks = UINT64_MAX;

class Preparation {
 public:
  Preparation(NodeContext& context, Shard& shard, Epoch epoch)
      : context_(context), shard_(shard), epoch_(epoch) {}

  Task<Status> run(const pb::Prepare& request) {
    // What a salvage has not reached yet is still the best that there is, should it start again.
    if (request.mode() != pb::Prepare::ROLL_FORWARD && request.mode() != pb::Prepare::SALVAGE)
      shard_.begin_learning();
    for (const auto& [number, column] : shard_.columns()) {
      const pb::Prepare::Source& source = request.sources(static_cast<int>(number));
      const bool goes_on = request.mode() == pb::Prepare::ROLL_FORWARD && !request.after_loss() &&
                           !source.has_outdated();
      {
        // Also if this is cut short.
        const Finally restart([&] {
          if (!goes_on) shard_.restart_history(number, epoch_);
        });
        CO_TRY(co_await follow(request.mode(), number, source));
      }
      pb::BucketState state = source.has_outdated() ? source.outdated() : column.record.state();
      // An outdated bucket keeps the dead cells of its closed ranks too.
      state.set_generation(column.record.state().generation());
      if (source.has_outdated() && state.has_eras()) {
        const pb::Eras& own = column.record.state().eras();
        note_missed(*state.mutable_eras(), own.first_missed(), own.last_missed());
        note_missed(*state.mutable_eras(), own.current() + 1, state.eras().current());
      }
      if (request.after_loss()) state.set_salvaging(true);
      shard_.conclude(number, source.last_epoch() != 0 ? Epoch{source.last_epoch()} : epoch_,
                      state);
      shard_.set_proposal(number,
                          source.has_proposal() ? std::optional(source.proposal()) : std::nullopt);
    }
    pb::MemberRecord record = shard_.record();
    record.set_whole(request.mode() != pb::Prepare::LEARN);
    record.set_joined_epoch(raw(epoch_));
    shard_.save(std::move(record));
    co_await shard_.store().sync();
    co_return Ok{};
  }

 private:
  // What is fetched must be as well formed as what is sent.
  Status check_fetched(const pb::Append& log, const Parts& parts) const {
    pb::MemberRequest request;
    *request.mutable_append() = log;
    return check_form(member_request(shard_.record().group(), epoch_, std::move(request)), parts,
                      shard_.store().page_size());
  }

  Task<Result<Response>> ask(NodeId node, pb::MemberRequest request) const {
    return context_.caller.call(
        context_.map.node(node),
        member_request(shard_.record().group(), epoch_, std::move(request)));
  }

  Task<Status> follow(pb::Prepare::Mode mode, uint32_t column, const pb::Prepare::Source& source) {
    if (mode == pb::Prepare::ROLL_FORWARD) co_return co_await roll_forward(column, source);
    if (source.has_blank() || source.node() != raw(context_.node))
      CO_TRY(co_await adopt(column, source));
    co_return mode == pb::Prepare::SALVAGE ? co_await take_cells(column, source) : Ok{};
  }

  Task<Status> roll_forward(uint32_t column, const pb::Prepare::Source& source) {
    while (shard_.applied(column) < DeltaNumber{source.applied()}) {
      reached("rolled forward");
      pb::MemberRequest request;
      request.mutable_fetch_log()->set_column(column);
      request.mutable_fetch_log()->set_after(raw(shard_.applied(column)));
      CO_LET(const Response response, co_await ask(NodeId{source.node()}, std::move(request)));
      CO_TRY(check_fetched(response.reply.log(), response.parts));
      CO_LET(const std::vector<Delta> deltas, unpack(response.reply.log(), response.parts));
      if (deltas.empty()) co_return invalid("the source has no more Δ-records");
      for (const Delta& delta : deltas) {
        if (delta.number() != shard_.applied(column) + 1)
          co_return invalid("the source has skipped a Δ-record");
        shard_.apply(column, delta);
      }
    }
    co_return Ok{};
  }

  Task<Status> adopt(uint32_t column, const pb::Prepare::Source& source) {
    if (source.has_blank()) {
      pb::ColumnState state;
      *state.mutable_state() = source.blank();
      shard_.adopt(column, state, true);
      co_return Ok{};
    }
    for (std::string cursor;;) {
      pb::MemberRequest request;
      request.mutable_fetch_column()->set_column(column);
      request.mutable_fetch_column()->set_receipts_from(cursor);
      CO_LET(const Response response, co_await ask(NodeId{source.node()}, std::move(request)));
      shard_.adopt(column, response.reply.column(), cursor.empty());
      cursor = response.reply.column().next();
      if (cursor.empty()) co_return Ok{};
    }
  }

  Task<Status> take_cells(uint32_t column, const pb::Prepare::Source& source) {
    for (uint64_t from = 0; from != kEndOfRanks;) {
      pb::ColumnCells theirs;
      theirs.set_end(kEndOfRanks);
      if (!source.has_blank()) {
        pb::MemberRequest request;
        request.mutable_fetch_cells()->set_column(column);
        request.mutable_fetch_cells()->set_from(from);
        CO_LET(Response response, co_await ask(NodeId{source.node()}, std::move(request)));
        theirs = std::move(*response.reply.mutable_cells());
      }
      if (theirs.end() <= from || theirs.ranks_size() != theirs.cells_size())
        co_return invalid("the source has sent no cells");
      pb::Append form;
      pb::Delta& delta = *form.add_deltas();
      for (int i = 0; i < theirs.ranks_size(); ++i) {
        pb::CellChange& change = *delta.add_changes();
        change.set_rank(theirs.ranks(i));
        *change.mutable_cell() = theirs.cells(i);
      }
      CO_TRY(check_fetched(form, Parts(theirs.ranks_size())));
      std::map<Rank, pb::Cell> cells;
      shard_.list_ranks(Rank{from}, [&](Rank rank, const pb::RankRecord& record) {
        if (raw(rank) >= theirs.end()) return false;
        if (cell_at(record.cells(), column).has_key()) cells[rank];
        return true;
      });
      for (int i = 0; i < theirs.ranks_size(); ++i) cells[Rank{theirs.ranks(i)}] = theirs.cells(i);
      for (const auto& [rank, cell] : cells) shard_.assume(column, rank, cell);
      from = theirs.end();
    }
    co_return Ok{};
  }

  NodeContext& context_;
  Shard& shard_;
  Epoch epoch_;
};

Result<Response> fetch_log(const StoredColumn& column, const pb::FetchLog& request) {
  DeltaNumber last{request.after()};
  if (last < column.trimmed()) return unavailable("the log is shorter than that");
  Response response;
  while (last < column.applied() && total_size(response.parts) < kLargestRecord &&
         response.parts.size() < kKiB) {
    pack(column.log.read(++last), *response.reply.mutable_log(), response.parts);
  }
  return response;
}

Response fetch_column(const StoredColumn& column, const pb::FetchColumn& request,
                      const Limits& limits) {
  Response response;
  pb::ColumnState& state = *response.reply.mutable_column();
  state.set_applied(column.record.applied());
  state.set_data_bytes(column.record.data_bytes());
  state.set_settled(raw(column.stable));
  *state.mutable_state() = column.record.state();
  *state.mutable_next() = request.receipts_from();
  for (pb::Receipt& receipt : column.receipts.page(*state.mutable_next(), limits.receipts_per_page))
    *state.add_receipts() = std::move(receipt);
  return response;
}

Response fetch_cells(const Shard& shard, const pb::FetchCells& request, const Limits& limits) {
  Response response;
  pb::ColumnCells& cells = *response.reply.mutable_cells();
  cells.set_end(kEndOfRanks);
  size_t seen = 0;
  shard.list_ranks(Rank{request.from()}, [&](Rank rank, const pb::RankRecord& record) {
    if (++seen > limits.ranks_per_slice) {
      cells.set_end(raw(rank));
      return false;
    }
    // A learner may hold an earlier copy of a name too.
    const pb::Cell& cell = cell_at(record.cells(), request.column());
    if (is_live(cell) ? shard.find(request.column(), cell.key().name()) == rank : cell.has_key()) {
      cells.add_ranks(raw(rank));
      *cells.add_cells() = cell;
    }
    return true;
  });
  return response;
}

}  // namespace

Task<Status> prepare_shard(NodeContext& context, Shard& shard, Epoch epoch, pb::Prepare request) {
  if (std::cmp_not_equal(request.sources_size(), shard.group_size()) ||
      !pb::Prepare::Mode_IsValid(request.mode()))
    co_return invalid("every column needs a source, and the member a mode");
  co_return co_await Preparation(context, shard, epoch).run(request);
}

Result<Response> serve_column(const Shard& shard, const pb::MemberRequest& request) {
  const uint32_t number = std::max({request.fetch_log().column(), request.fetch_column().column(),
                                    request.fetch_cells().column()});
  if (!shard.columns().contains(number)) return invalid("no such column here");
  const Limits& limits = shard.store().runtime().limits();
  if (request.has_fetch_log()) return fetch_log(shard.column(number), request.fetch_log());
  if (request.has_fetch_cells()) return fetch_cells(shard, request.fetch_cells(), limits);
  return fetch_column(shard.column(number), request.fetch_column(), limits);
}

}  // namespace lhrs
