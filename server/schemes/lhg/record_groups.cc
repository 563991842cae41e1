#include "server/schemes/lhg/record_groups.h"

#include <spdlog/spdlog.h>

#include "common/coding/checksum.h"
#include "common/runtime/concurrency.h"
#include "common/runtime/coverage.h"
#include "server/schemes/lhg/rank_history.h"

namespace lhrs {
namespace {

constexpr size_t kGroupsAtOnce = 8;
constexpr int kMostLooks = 4;

// A parity record, less its members as of the versions that it lists.
struct Remainder {
  ParityRecord parity;
  Bytes bytes;
  std::set<pb::Probed::Outcome> troubles;
};

// The members may be ahead of the parity, and then undo their last changes from their logs. A
// candidate that is not listed must be new enough for that too.
Task<Result<Remainder>> look_at_group(ParityFile& file, Runtime& runtime, const pb::Piece& piece,
                                      std::optional<uint32_t> without,
                                      const Candidates& candidates) {
  const Rank rank{piece.rank()};
  Remainder rest;
  CO_LET(rest.parity, co_await file.read(rank, piece.offset(), piece.length()));
  rest.bytes = Bytes::zeros(piece.length());
  if (without && !is_set(rest.parity.members[*without].stamp)) co_return rest;
  copy_overlap(rest.parity.bytes.value_or(Bytes()).span(), 0, rest.bytes.span(), 0);
  if (!rest.parity.bytes) rest.troubles.insert(pb::Probed::DAMAGED);

  std::vector<Task<Result<Probed>>> probes;
  for (uint32_t column = 0; column < file.group_size(); ++column) {
    const auto& [hash, stamp] = rest.parity.members[column];
    if (column != without && is_set(stamp))
      probes.push_back(file.probe(hash, rank, stamp, piece.offset(), piece.length()));
    const auto candidate = candidates.find(column);
    if (candidate != candidates.end() && (!is_set(stamp) || candidate->second != hash))
      probes.push_back(file.probe(candidate->second, rank, pb::Stamp(), 0, 0));
  }
  for (const Result<Probed>& member : co_await all(runtime, std::move(probes))) {
    CO_TRY(member);
    if (member->outcome != pb::Probed::GIVEN) rest.troubles.insert(member->outcome);
    xor_overlap(member->bytes.span(), 0, rest.bytes.span(), 0);
  }
  co_return rest;
}

// A member forgets a version once the parity has a later one, so that is no trouble.
Task<Result<Remainder>> subtract_members(Client& client, pb::Piece piece,
                                         std::optional<uint32_t> without, Candidates candidates) {
  ParityFile file(client);
  for (int looks = 0; looks < kMostLooks; ++looks) {
    CO_LET(Remainder rest,
           co_await look_at_group(file, client.runtime(), piece, without, candidates));
    if (!rest.troubles.contains(pb::Probed::UNKNOWN)) co_return rest;
    CO_LET(const ParityRecord again, co_await file.read(Rank{piece.rank()}));
    if (again.names == rest.parity.names) co_return rest;
  }
  co_return unavailable("a record group keeps changing");
}

Held recovered(const Shard& shard, uint32_t column, const pb::Piece& piece, const Remainder& rest) {
  const Rank rank{piece.rank()};
  Held held;
  const pb::Cell& cell = cell_at(&held.cells, column) = cell_at(shard.load(rank).cells(), column);
  const uint32_t length =
      std::min(piece.length(), cell.length() - std::min(cell.length(), piece.offset()));
  if (length == 0) {
    held.bytes = Bytes();
    return held;
  }
  const auto later = RankHistory(shard, column, rank).since(rest.parity.members[column].stamp);
  if (!later || !rest.troubles.empty()) return held;
  xor_overlap(later->bytes.span(), later->offset, rest.bytes.span(), piece.offset());
  held.bytes = rest.bytes.slice(0, length);
  reached("record recovered from its group");
  if (length == cell.length() &&
      record_checksum(held.bytes->span(), 0, shard.store().page_size()) != cell.checksum()) {
    spdlog::error("the record recovered at rank {:x} fails its checksum", piece.rank());
    reached("BUG: recovered wrongly");
    held.bytes.reset();
  }
  return held;
}

class Audit {
 public:
  Audit(NodeContext& context, bool versions_only)
      : context_(context), file_(context.client), versions_only_(versions_only) {}

  Task<Result<pb::Scrubbed>> run(ScanTarget bucket) {
    CO_TRY(co_await list(bucket));
    tally_.set_checked(groups_.size());

    std::vector<Task<Status>> workers;
    while (workers.size() < kGroupsAtOnce) workers.push_back(work());
    CO_TRY(co_await all_ok(context_.runtime, std::move(workers)));
    co_return tally_;
  }

 private:
  struct Group {
    ParityRecord parity;
    std::map<uint32_t, Listing> members;
    bool has_bytes = false;
  };

  Group& group_at(Rank rank) { return groups_.try_emplace(rank, file_.blank()).first->second; }

  Task<Status> list(ScanTarget bucket) {
    pb::Read request;
    request.set_length(0);
    CO_TRY(co_await context_.client.scan(FileId::kParity, bucket, request, [this](Found& found) {
      for (Record& record : found.records) {
        Group& group = group_at(ParityFile::rank_of(record.key));
        group.has_bytes |= record.length > 0;
        ParityFile::take(std::move(record), group.parity);
      }
      return true;
    }));
    request.set_with_versions(true);
    request.set_as_stored(true);
    request.mutable_scan()->set_parity_bucket(raw(bucket.bucket));
    request.mutable_scan()->set_parity_level(bucket.level);
    co_return co_await context_.client.scan(FileId::kBlocks, request, [this](Found& found) {
      for (const Record& record : found.records) {
        group_at(Rank{record.version.rank()}).members[record.key.hash % file_.group_size()] = {
            record.key.hash, record.version.stamp()};
      }
      return true;
    });
  }

  bool is_suspect(const Group& group) const {
    if (!group.parity.bytes || (group.members.empty() ? group.has_bytes : !versions_only_))
      return true;
    for (uint32_t column = 0; column < file_.group_size(); ++column) {
      const auto member = group.members.find(column);
      if (!same_stamp(member == group.members.end() ? pb::Stamp() : member->second.stamp,
                      group.parity.members[column].stamp))
        return true;
    }
    return false;
  }

  Task<Status> work() {
    while (!groups_.empty()) {
      constexpr size_t kGroupsBetweenYields = 1024;
      const auto next = groups_.extract(groups_.begin());
      if (groups_.size() % kGroupsBetweenYields == 0) co_await context_.runtime.yield();
      if (!is_suspect(next.mapped())) continue;
      const Status done = co_await context_.throttle.run(check(next.key(), next.mapped()),
                                                         Throttle::Yield::kToUsers);
      if (done) continue;
      groups_.clear();
      co_return done;
    }
    co_return Ok{};
  }

  Task<Result<uint64_t>> check(Rank rank, const Group& group) {
    Candidates candidates;
    for (const auto& [column, member] : group.members) candidates[column] = member.hash;
    pb::Piece piece;
    piece.set_rank(raw(rank));
    piece.set_length(versions_only_ && !group.members.empty() ? 0 : capacity_of(rank));
    for (int looks = 0; looks < kMostLooks; ++looks) {
      CO_LET(const Remainder rest,
             co_await subtract_members(context_.client, piece, std::nullopt, candidates));
      const bool differs = rest.troubles.empty() && !trimmed(rest.bytes).empty();
      if (differs) reached("BUG: parity did not match its members");
      // A member that is damaged or away is mended from this very record.
      if (!differs && rest.parity.bytes && !rest.troubles.contains(pb::Probed::UNKNOWN))
        co_return 0;
      if (rest.troubles.contains(pb::Probed::STAND_IN) && !versions_only_) co_return 0;
      const auto bytes = co_await file_.encode(rank, candidates);
      if (bytes.is(Code::kConflict)) continue;
      CO_TRY(bytes);
      tally_.set_repaired(tally_.repaired() + 1);
      ++context_.runtime.meters().repaired_records;
      context_.fetched_bytes += *bytes;
      co_return bytes;
    }
    co_return unavailable("a record group keeps changing");
  }

  NodeContext& context_;
  ParityFile file_;
  bool versions_only_;
  std::map<Rank, Group> groups_;
  pb::Scrubbed tally_;
};

}  // namespace

Task<Result<std::vector<Held>>> recover_records(Peers& peers, uint32_t column,
                                                std::vector<pb::Piece> pieces) {
  Shard& shard = peers.shard();
  Client& client = peers.context().client;
  const auto pin = shard.pin_logs();
  std::optional<Error> failure;
  const auto subtract = [&](const pb::Piece& piece) -> Task<Result<Remainder>> {
    if (failure) co_return *failure;
    // A record that comes meanwhile is all in the log.
    if (cell_at(shard.load(Rank{piece.rank()}).cells(), column).length() == 0)
      co_return Remainder{ParityFile(client).blank(), Bytes::zeros(piece.length())};
    auto rest = co_await subtract_members(client, piece, column, {});
    if (rest && rest->troubles.contains(pb::Probed::STAND_IN))
      rest = unavailable("two members of a record group are away");
    if (!rest) failure = rest.error();
    co_return rest;
  };
  std::vector<Task<Result<Remainder>>> tasks;
  tasks.reserve(pieces.size());
  for (const pb::Piece& piece : pieces) tasks.push_back(subtract(piece));
  std::vector<Held> results;
  for (const auto& rest : co_await all(peers.runtime(), std::move(tasks), kGroupsAtOnce)) {
    CO_TRY(rest);
    results.push_back(recovered(shard, column, pieces[results.size()], *rest));
  }
  co_return results;
}

Task<Result<pb::Scrubbed>> audit_parity(NodeContext& context, ScanTarget bucket,
                                        bool versions_only) {
  Audit audit(context, versions_only);
  co_return co_await audit.run(bucket);
}

}  // namespace lhrs
