#include "server/schemes/lhg/primary_bucket.h"

#include "common/runtime/coverage.h"
#include "server/schemes/lhg/rank_history.h"

namespace lhrs {
namespace {

// A record changes buckets with its rank and its version, and without bytes.
void set_moved(DeltaBuilder& builder, Rank rank, const pb::Cell& old, const pb::Cell& next) {
  pb::CellChange& change = builder.emit(rank, old, 0, {});
  change.set_moved(true);
  change.set_blind(true);
  *change.mutable_cell() = next;
  if (!next.has_key()) change.clear_cell();
}

}  // namespace

PrimaryBucket::PrimaryBucket(ColumnLeader& leader, const GroupingNode& node)
    : BucketScheme(leader),
      node_(node),
      updater_(node, peers_, leader.replicator(), leader.number()),
      inherited_fence_(leader.state().import_fence()),
      knows_its_ranks_(!leader.state().lost()) {}

void PrimaryBucket::start(Scope& scope) {
  updater_.start(scope);
  if (!knows_its_ranks_) scope.spawn(recover_ranks());
}

Status PrimaryBucket::admit(const pb::Access& access) const {
  if (!knows_its_ranks_ && (access.has_write() || access.has_forget_loss()))
    return unavailable("the bucket is still looking for the ranks that it has given out");
  // The witness gets no bytes, and a successor would have to fetch them.
  if (access.has_import() && (peers_.shard().is_parity() || peers_.view().has_successor()))
    return invalid("the new bucket's node is down or is moving a seat");
  return Ok{};
}

BucketScheme::OutsideParity PrimaryBucket::outside_parity() const {
  if (!node_.bypasses_parity()) return OutsideParity::kNotMissing;
  return peers_.view().parity_given_up() ? OutsideParity::kGivenUp : OutsideParity::kAway;
}

Task<Result<Response>> PrimaryBucket::answer(const pb::Access& access) {
  Response response = probe(access.hash(), access.probe());
  // Parity that is encoded from this answer, even one without a member, must not get ahead.
  const Rank rank{access.probe().piece().rank()};
  if (!access.probe().has_as_of() &&
      !leader_.column().log.touching(rank, leader_.replicator().last_stable()).empty())
    CO_TRY(co_await leader_.replicator().stable(leader_.replicator().applied()));
  co_return response;
}

Response PrimaryBucket::probe(uint64_t hash, const pb::Probe& request) {
  Shard& shard = peers_.shard();
  const pb::Piece& piece = request.piece();
  const Rank rank{piece.rank()};
  const RankHistory history(shard, leader_.number(), rank, updater_.skipped());
  const pb::Cell& cell = history.cell_after();
  const bool held = cell.has_key() && leader_.owns(cell.key().hash());
  Response response;
  pb::Probed& probed = *response.reply.mutable_accessed()->mutable_probed();
  const bool asks_for_nothing = request.has_as_of() && !is_set(request.as_of());
  if (request.has_as_of() ? asks_for_nothing && (!held || cell.key().hash() != hash) : !held)
    return response;

  const auto since = history.since(request.has_as_of() ? request.as_of() : cell.stamp());
  std::optional<Bytes> latest = Bytes();
  if (cell.length() > 0 && piece.length() > 0 && !shard.is_parity())
    latest = shard.read(rank, shard.load(rank), piece.offset(), piece.length()).bytes;
  if (!since) {
    probed.set_outcome(pb::Probed::UNKNOWN);
  } else if (cell.length() > 0 && piece.length() > 0 && shard.is_parity()) {
    probed.set_outcome(pb::Probed::STAND_IN);
  } else if (!latest) {
    probed.set_outcome(pb::Probed::DAMAGED);
  } else if (since->bytes.empty()) {
    response.parts.push_back(*latest);
  } else {
    reached("member undone to the version of its parity");
    const Bytes earlier = padded(*latest, piece.length());
    xor_overlap(since->bytes.span(), since->offset, earlier.span(), piece.offset());
    response.parts.push_back(trimmed(earlier));
  }
  *probed.mutable_cell() = cell;
  return response;
}

bool PrimaryBucket::apply(const pb::Access& access) {
  if (!access.has_release()) return false;
  DeltaBuilder builder = leader_.new_delta();
  std::set<uint64_t> seen;
  for (const pb::Release::Entry& entry : access.release().entries()) {
    // It may still be a leftover of the split.
    const Located record = leader_.reader().at(Rank{entry.rank()});
    if (!record.cell.has_key() || record.cell.key().hash() != entry.hash() ||
        leader_.owns(entry.hash()) || !seen.insert(entry.rank()).second)
      continue;
    reached("rank released");
    set_moved(builder, record.rank, record.cell, {});
  }
  if (!seen.empty()) leader_.submit(builder);
  return true;
}

// A rank that the column has given out stays taken while its record is away.
void PrimaryBucket::let_go(DeltaBuilder& builder, const Located& record) const {
  pb::Cell away;
  if (peers_.shard().scheme().gives_out(record.rank)) {
    away.mutable_key()->set_hash(record.cell.key().hash());
    away.set_state(pb::Cell::AWAY);
  }
  set_moved(builder, record.rank, record.cell, away);
}

Task<Status> PrimaryBucket::ready_batch(pb::Import& /*batch*/, Parts& /*parts*/,
                                        const pb::Reshape& /*step*/) {
  co_return Ok{};
}

Task<Status> PrimaryBucket::disown(DeltaBuilder& builder, const Located& record) {
  let_go(builder, record);
  co_return Ok{};
}

Task<Status> PrimaryBucket::take_in(DeltaBuilder& /*builder*/, const pb::Import& request,
                                    const Parts& parts) {
  // Only this member had the bytes of the earlier batches, and may have lost them.
  if (same_stamp(leader_.state().import_fence(), inherited_fence_))
    co_return unavailable("the step must start again");
  Shard& shard = peers_.shard();
  CO_TRY(check_changes(request.changes(), parts, shard.store().ranks().largest_record()));
  // First all that is in the way, since names and ranks may have changed places at the sender.
  std::map<Rank, pb::Cell> earlier;
  for (const pb::Change& change : request.changes()) {
    if (const auto named = leader_.reader().find(change.key().name()))
      earlier[named->rank] = named->cell;
    const Located there = leader_.reader().at(Rank{change.rank()});
    if (there.cell.has_key()) earlier[there.rank] = there.cell;
  }
  DeltaBuilder clearing = leader_.new_delta();
  for (const auto& [rank, cell] : earlier) set_moved(clearing, rank, cell, {});
  if (!earlier.empty()) leader_.submit(clearing);

  DeltaBuilder arriving = leader_.new_delta();
  for (const pb::Change& change : request.changes()) {
    if (change.has_cell()) set_moved(arriving, Rank{change.rank()}, {}, change.cell());
  }
  if (!arriving.delta.payloads.empty()) leader_.submit(arriving);
  auto payload = parts.begin();
  for (const pb::Change& change : request.changes()) {
    const Bytes& bytes = *payload++;
    // One that the sender could not read stays damaged.
    if (change.has_cell() && bytes.size() == change.cell().length())
      shard.supply(Rank{change.rank()}, bytes);
  }
  if (request.sync()) co_await shard.store().sync_all();
  co_return Ok{};
}

// A4, step 2: a bucket that was given up has forgotten which of its ranks are away.
Task<> PrimaryBucket::recover_ranks() {
  pb::Read request;
  request.set_length(0);
  request.set_with_versions(true);
  request.set_as_stored(true);
  for (;; co_await peers_.runtime().sleep(100ms)) {
    std::map<Rank, uint64_t> hashes;
    const auto take = [&](Found& found) {
      for (const Record& record : found.records) {
        const Rank rank{record.version.rank()};
        if (peers_.shard().scheme().gives_out(rank) && !leader_.owns(record.key.hash) &&
            record.key.hash % peers_.group_size() == leader_.number())
          hashes[rank] = record.key.hash;
      }
      return true;
    };
    if (co_await peers_.context().client.scan(FileId::kBlocks, request, take) &&
        co_await mark_away(std::move(hashes)))
      break;
  }
  knows_its_ranks_ = true;
}

Task<Status> PrimaryBucket::mark_away(std::map<Rank, uint64_t> hashes) {
  constexpr size_t kRanksPerDelta = 256;
  while (!hashes.empty()) {
    CO_LET(Lock::Guard guard, co_await leader_.enter(true));
    DeltaBuilder builder = leader_.new_delta();
    for (size_t seen = 0; seen < kRanksPerDelta && !hashes.empty(); ++seen) {
      const auto next = hashes.extract(hashes.begin());
      Located record = leader_.reader().at(next.key());
      if (record.cell.has_key()) continue;
      reached("rank found away");
      record.cell.mutable_key()->set_hash(next.mapped());
      let_go(builder, record);
    }
    if (!builder.delta.payloads.empty()) leader_.submit(builder);
    CO_TRY(co_await leader_.await_commit(std::move(guard), false));
  }
  co_return Ok{};
}

}  // namespace lhrs
