#include "server/schemes/primary_bucket.h"

#include "common/runtime/coverage.h"
#include "server/parity/rank_history.h"

namespace lhrs {

PrimaryBucket::PrimaryBucket(Peers& peers, uint32_t column)
    : Bucket(peers, column),
      courier_(peers, replicator_, column),
      inherited_fence_(state().import_fence()),
      knows_its_ranks_(!state().lost()) {}

void PrimaryBucket::start(Scope& scope) {
  Bucket::start(scope);
  courier_.start(scope);
  if (!knows_its_ranks_) scope.spawn(recover_ranks());
}

pb::BucketReport PrimaryBucket::report() const {
  pb::BucketReport report = Bucket::report();
  report.set_undelivered(!courier_.idle());
  return report;
}

Task<Result<Bucket::Outcome>> PrimaryBucket::serve(const pb::Access& access, const Parts& parts) {
  if (!knows_its_ranks_ && (access.has_write() || access.has_forget_loss()))
    co_return unavailable("the bucket is still looking for the ranks that it has given out");
  // The witness gets no bytes, and an heir would have to fetch them.
  if (access.has_import() && (peers_.shelf().is_parity() || peers_.view().has_heir()))
    co_return invalid("the new bucket's node is down or is moving a seat");
  if (!access.has_probe()) co_return co_await Bucket::serve(access, parts);

  // Without the lock, whose holder may be waiting for the bucket that asks.
  if (access.has_shape()) CO_TRY(co_await take_over(access.shape()));
  CO_TRY(co_await replicator_.readable());
  CO_TRY(co_await replicator_.stable(switched_at_));
  if (!owns(access.hash())) co_return forward(access);
  Response response = probe(access.hash(), access.probe());
  // Parity that is encoded from this answer, even one without a member, must not get ahead.
  const Rank rank{access.probe().piece().rank()};
  if (!access.probe().has_as_of() &&
      !column().log.touching(rank, replicator_.last_stable()).empty())
    CO_TRY(co_await replicator_.stable(replicator_.applied()));
  co_return Outcome(std::move(response));
}

Response PrimaryBucket::probe(uint64_t hash, const pb::Probe& request) {
  Shelf& shelf = peers_.shelf();
  const pb::Piece& piece = request.piece();
  const Rank rank{piece.rank()};
  const RankHistory history(shelf, column_, rank, courier_.skipped());
  const pb::Cell& cell = history.cell_after();
  const bool held = cell.has_key() && owns(cell.key().hash());
  Response response;
  pb::Probed& probed = *response.reply.mutable_accessed()->mutable_probed();
  const bool asks_for_nothing = request.has_as_of() && !is_set(request.as_of());
  if (request.has_as_of() ? asks_for_nothing && (!held || cell.key().hash() != hash) : !held)
    return response;

  const auto since = history.since(request.has_as_of() ? request.as_of() : cell.stamp());
  std::optional<Bytes> latest = Bytes();
  if (cell.length() > 0 && piece.length() > 0 && !shelf.is_parity())
    latest = shelf.read(rank, shelf.load(rank), piece.offset(), piece.length()).bytes;
  if (!since) {
    probed.set_outcome(pb::Probed::UNKNOWN);
  } else if (cell.length() > 0 && piece.length() > 0 && shelf.is_parity()) {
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

Task<Result<Response>> PrimaryBucket::dispatch(const pb::Access& access, const Parts& parts,
                                               Lock::Guard guard) {
  if (!access.has_release()) return Bucket::dispatch(access, parts, std::move(guard));
  release(access.release());
  return settle(std::move(guard), false);
}

void PrimaryBucket::release(const pb::Release& request) {
  Editor editor(peers_, column_);
  std::set<uint64_t> seen;
  for (const pb::Release::Entry& entry : request.entries()) {
    // It may still be a leftover of the split.
    const Located record = reader_.at(Rank{entry.rank()});
    if (!record.cell.has_key() || record.cell.key().hash() != entry.hash() || owns(entry.hash()) ||
        !seen.insert(entry.rank()).second)
      continue;
    reached("rank released");
    editor.set_moved(record.rank, record.cell, {});
  }
  if (!seen.empty()) submit(editor);
}

Task<Status> PrimaryBucket::ready_batch(pb::Import& /*batch*/, Parts& /*parts*/,
                                        const pb::Reshape& /*step*/) {
  co_return Ok{};
}

Task<Status> PrimaryBucket::disown(Editor& editor, const Located& record) {
  editor.let_go(record);
  co_return Ok{};
}

Task<Status> PrimaryBucket::take_in(Editor& /*editor*/, const pb::Import& request,
                                    const Parts& parts) {
  // Only this member had the bytes of the earlier batches, and may have lost them.
  if (same_stamp(state().import_fence(), inherited_fence_))
    co_return unavailable("the step must start again");
  Shelf& shelf = peers_.shelf();
  CO_TRY(check_changes(request.changes(), parts, shelf.store().ranks().largest_record()));
  // First all that is in the way, since names and ranks may have changed places at the giver.
  std::map<Rank, pb::Cell> earlier;
  for (const pb::Change& change : request.changes()) {
    if (const auto named = reader_.find(change.key().name())) earlier[named->rank] = named->cell;
    const Located there = reader_.at(Rank{change.rank()});
    if (there.cell.has_key()) earlier[there.rank] = there.cell;
  }
  Editor clearing(peers_, column_);
  for (const auto& [rank, cell] : earlier) clearing.set_moved(rank, cell, {});
  if (!earlier.empty()) submit(clearing);

  Editor arriving(peers_, column_);
  for (const pb::Change& change : request.changes()) {
    if (change.has_cell()) arriving.set_moved(Rank{change.rank()}, {}, change.cell());
  }
  if (!arriving.delta.payloads.empty()) submit(arriving);
  auto payload = parts.begin();
  for (const pb::Change& change : request.changes()) {
    const Bytes& bytes = *payload++;
    // One that the giver could not read stays damaged.
    if (change.has_cell() && bytes.size() == change.cell().length())
      shelf.supply(Rank{change.rank()}, bytes);
  }
  if (request.sync()) co_await shelf.store().sync_all();
  co_return Ok{};
}

// A4, step 2: a bucket that was given up has forgotten which of its ranks are away.
Task<> PrimaryBucket::recover_ranks() {
  pb::Read request;
  request.set_length(0);
  request.set_with_versions(true);
  for (;; co_await peers_.runtime().sleep(100ms)) {
    std::map<Rank, uint64_t> hashes;
    const auto take = [&](Found& found) {
      for (const Record& record : found.records) {
        const Rank rank{record.version.rank()};
        if (origin_of(rank) == peers_.shelf().scheme().origin() && !owns(record.key.hash) &&
            record.key.hash % peers_.group_size() == column_)
          hashes[rank] = record.key.hash;
      }
      return true;
    };
    if (co_await peers_.host().client.scan(FileId::kBlocks, request, take) &&
        co_await mark_away(std::move(hashes)))
      break;
  }
  knows_its_ranks_ = true;
}

Task<Status> PrimaryBucket::mark_away(std::map<Rank, uint64_t> hashes) {
  constexpr size_t kRanksPerDelta = 256;
  while (!hashes.empty()) {
    CO_LET(Lock::Guard guard, co_await enter(true));
    Editor editor(peers_, column_);
    for (size_t seen = 0; seen < kRanksPerDelta && !hashes.empty(); ++seen) {
      const auto next = hashes.extract(hashes.begin());
      Located record = reader_.at(next.key());
      if (record.cell.has_key()) continue;
      reached("rank found away");
      record.cell.mutable_key()->set_hash(next.mapped());
      editor.let_go(record);
    }
    if (!editor.delta.payloads.empty()) submit(editor);
    CO_TRY(co_await settle(std::move(guard), false));
  }
  co_return Ok{};
}

}  // namespace lhrs
