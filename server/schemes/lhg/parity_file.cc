#include "server/schemes/lhg/parity_file.h"

#include "common/runtime/concurrency.h"
#include "common/runtime/coverage.h"

namespace lhrs {
namespace {

// A name is the rank and the column, and then the hash and the stamp. The parity itself has a
// column after all others, so that a page of a read never ends before it.
constexpr uint32_t kColumnOfParity = UINT8_MAX;
constexpr size_t kColumnAt = 8;
constexpr size_t kHashAt = kColumnAt + 1;

std::string prefix_of(Rank rank) {
  std::string name;
  append_number(name, raw(rank));
  return name;
}

std::string prefix_of(Rank rank, uint32_t column) {
  std::string name = prefix_of(rank);
  append_number(name, column, 1);
  return name;
}

pb::Change& add_parity_change(pb::Write& request, pb::Change::Kind kind, Rank rank,
                              std::string name) {
  pb::Change& change = *request.add_changes();
  change.set_kind(kind);
  *change.mutable_key() = to_message(Key{parity_hash(rank), std::move(name)});
  return change;
}

}  // namespace

ParityRecord ParityFile::blank() const {
  return {std::vector<Listing>(group_size()), std::vector<std::string>(group_size()), Bytes()};
}

void ParityFile::take(Record record, ParityRecord& parity) {
  std::string& name = record.key.name;
  const uint64_t column = number_at(name, kColumnAt, 1);
  if (column == kColumnOfParity) {
    parity.bytes = (record.tag & kLostFlag) != 0 ? std::nullopt : std::optional(record.bytes);
  } else if (column < parity.members.size()) {
    Listing& member = parity.members[column];
    member.hash = number_at(name, kHashAt);
    member.stamp.set_epoch(number_at(name, kHashAt + 8));
    member.stamp.set_number(number_at(name, kHashAt + 16));
    parity.names[column] = std::move(name);
  }
}

Task<Result<ParityRecord>> ParityFile::read(Rank rank, uint32_t offset, uint32_t length) {
  pb::Read request;
  *request.mutable_range() = with_prefix(prefix_of(rank));
  request.set_offset(offset);
  request.set_length(length);
  request.set_durable(true);
  CO_LET(Found found,
         co_await client_.read(FileId::kParity, parity_hash(rank), std::move(request)));
  ParityRecord parity = blank();
  for (Record& record : found.records) take(std::move(record), parity);
  co_return parity;
}

void ParityFile::relist(pb::Write& request, Rank rank, const ParityRecord& seen, uint32_t column,
                        const Listing& next) {
  const std::string& old = seen.names[column];
  std::string name = prefix_of(rank, column);
  if (old.empty()) {
    *request.add_conditions()->mutable_empty() = with_prefix(name);
  } else {
    request.add_conditions()->set_present(old);
  }
  // A column without a member has a random number for its hash.
  append_number(name, is_set(next.stamp) ? next.hash : client_.runtime().random());
  append_number(name, next.stamp.epoch());
  append_number(name, next.stamp.number());
  if (name == old) return;
  if (!old.empty()) add_parity_change(request, pb::Change::ERASE, rank, old);
  add_parity_change(request, pb::Change::PUT, rank, std::move(name));
}

Task<Status> ParityFile::write(Rank rank, pb::Write request, Bytes bytes) {
  request.set_sync(true);
  request.set_use_reserve(use_reserve_);
  Parts parts(request.changes_size());
  parts.back() = std::move(bytes);
  CO_TRY(co_await client_.write(FileId::kParity, parity_hash(rank), std::move(request),
                                std::move(parts)));
  co_return Ok{};
}

Task<Status> ParityFile::change(Rank rank, const ParityRecord& seen, uint32_t column, Listing next,
                                uint32_t offset, Bytes difference) {
  pb::Write request;
  relist(request, rank, seen, column, next);
  if (!difference.empty()) {
    add_parity_change(request, pb::Change::MIX, rank, prefix_of(rank, kColumnOfParity))
        .set_offset(offset);
  }
  if (request.changes().empty()) co_return Ok{};
  reached("parity record changed");
  co_return co_await write(rank, std::move(request), std::move(difference));
}

Task<Result<Probed>> ParityFile::probe(uint64_t hash, Rank rank, std::optional<pb::Stamp> as_of,
                                       uint32_t offset, uint32_t length) {
  pb::Access request;
  request.set_file(raw(FileId::kBlocks));
  request.set_hash(hash);
  pb::Piece& piece = *request.mutable_probe()->mutable_piece();
  piece.set_rank(raw(rank));
  piece.set_offset(offset);
  piece.set_length(length);
  if (as_of) *request.mutable_probe()->mutable_as_of() = *as_of;
  CO_LET(const Response response, co_await client_.access(std::move(request)));
  const pb::Probed& probed = response.reply.accessed().probed();
  co_return Probed{probed.outcome(),
                   {probed.cell().key().hash(), probed.cell().stamp()},
                   response.parts.empty() ? Bytes() : response.parts.front()};
}

Task<Result<Probed>> ParityFile::find_member(Rank rank, std::vector<uint64_t> hashes) {
  Probed damaged;
  for (const uint64_t hash : hashes) {
    CO_LET(Probed probed, co_await probe(hash, rank, std::nullopt, 0, capacity_of(rank)));
    if (probed.outcome == pb::Probed::STAND_IN) co_return unavailable("a member's node is away");
    if (probed.outcome == pb::Probed::GIVEN && is_set(probed.latest.stamp)) co_return probed;
    if (probed.outcome == pb::Probed::DAMAGED) damaged = std::move(probed);
  }
  co_return damaged;
}

Task<Result<Probed>> ParityFile::decode_member(Rank rank, const ParityRecord& seen, uint32_t column,
                                               Listing latest) {
  if (!same_stamp(latest.stamp, seen.members[column].stamp)) co_return Probed();
  CO_LET(const ParityRecord stored, co_await read(rank, 0, capacity_of(rank)));
  if (stored.names != seen.names) co_return Error{Code::kConflict, "the parity record has changed"};
  if (!stored.bytes) co_return Probed();
  const Bytes rest = Bytes::zeros(capacity_of(rank));
  xor_overlap(stored.bytes->span(), 0, rest.span(), 0);
  for (uint32_t other = 0; other < group_size(); ++other) {
    const auto& [hash, stamp] = seen.members[other];
    if (other == column || !is_set(stamp)) continue;
    CO_LET(const Probed member, co_await probe(hash, rank, stamp, 0, capacity_of(rank)));
    if (member.outcome != pb::Probed::GIVEN) co_return Probed();
    xor_overlap(member.bytes.span(), 0, rest.span(), 0);
  }
  reached("damaged member kept in its parity");
  co_return Probed{pb::Probed::GIVEN, std::move(latest), rest};
}

Task<Result<uint64_t>> ParityFile::encode(Rank rank, Candidates candidates,
                                          std::optional<uint32_t> without) {
  CO_LET(const ParityRecord seen, co_await read(rank));
  std::vector<Task<Result<Probed>>> searches;
  for (uint32_t column = 0; column < group_size(); ++column) {
    std::vector<uint64_t> hashes;
    if (candidates.contains(column)) hashes.push_back(candidates.at(column));
    if (is_set(seen.members[column].stamp)) hashes.push_back(seen.members[column].hash);
    if (column == without) hashes.clear();
    searches.push_back(find_member(rank, std::move(hashes)));
  }
  pb::Write request;
  const Bytes parity = Bytes::zeros(capacity_of(rank));
  uint32_t column = 0;
  for (Result<Probed>& member : co_await all(client_.runtime(), std::move(searches))) {
    if (member && member->outcome == pb::Probed::DAMAGED)
      member = co_await decode_member(rank, seen, column, member->latest);
    CO_TRY(member);
    xor_overlap(member->bytes.span(), 0, parity.span(), 0);
    relist(request, rank, seen, column++, member->latest);
  }
  const Bytes bytes = trimmed(parity);
  add_parity_change(request, bytes.empty() ? pb::Change::ERASE : pb::Change::PUT, rank,
                    prefix_of(rank, kColumnOfParity));
  CO_TRY(co_await write(rank, std::move(request), bytes));
  reached("parity record encoded afresh");
  co_return bytes.size();
}

}  // namespace lhrs
