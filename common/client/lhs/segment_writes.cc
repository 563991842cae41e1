#include "common/addressing/record_edit.h"
#include "common/client/lhs/segments.h"
#include "common/client/stripe_stager.h"
#include "common/runtime/concurrency.h"
#include "common/runtime/coverage.h"

namespace lhrs {
namespace {

bool needs_no_bytes(const pb::Change& change) {
  return change.kind() == pb::Change::ERASE || change.kind() == pb::Change::REVERT;
}

// Turns the change into one that replaces the record as it was found. Returns the new bytes, or
// nothing if the record is to go.
Task<Result<std::optional<Bytes>>> rewrite(Client& client, const Found& found, pb::Change& change,
                                           Bytes payload) {
  const auto named = [&](const Record& record) { return record.key.name == change.key().name(); };
  const auto match = std::ranges::find_if(found.records, named);
  const Record old = match == found.records.end() ? Record() : *match;
  if (found.lost && match == found.records.end() && change.kind() == pb::Change::UPDATE)
    co_return undecodable();
  // The replacement rests on the record's rank, so the tag cannot rise before it lands.
  if (change.unless_newer() && (old.tag & ~kLostFlag) > change.tag())
    co_return Error{Code::kOutdated, "the record is newer than the write"};
  RecordEdit edit = RecordEdit::of(change, std::move(payload), old.length, old.tag);
  const bool goes = change.kind() == pb::Change::ZERO && edit.length == 0;
  std::optional<Bytes> before = Bytes();
  if (edit.kept > 0 && (edit.tag & kLostFlag) == 0) {
    CO_LET(before, co_await fetch_segments(client, found.bucket, old, 0, old.length));
    if (!before) edit.tag |= kLostFlag;
  }
  if (edit.kept > 0 && (edit.tag & kLostFlag) != 0) {
    if (!edit.written.empty()) co_return undecodable();
    // Marking it as lost is for good.
    const ClusterMap& map = client.locator().map();
    const pb::View* view = map.view(map.group_of(FileId::kBlocks, found.bucket));
    if (view == nullptr ||
        std::ranges::count(view->seats(), pb::ACTIVE, &pb::Seat::role) < view->seats_size())
      co_return unavailable("a damaged block needs a node that is away");
  }

  pb::Change replacement;
  replacement.set_kind(pb::Change::REPLACE);
  *replacement.mutable_key() = change.key();
  replacement.set_tag(edit.tag);
  if (change.kind() != pb::Change::PUT) replacement.set_replaces(old.version.rank());
  change = std::move(replacement);
  if (goes) co_return std::optional<Bytes>();
  if (edit.written.size() == edit.length && !edit.mixes) co_return std::optional(edit.written);
  const Bytes after = Bytes::zeros(edit.length);
  copy_overlap(before.value_or(Bytes()).span(), 0, after.span(), 0);
  edit.apply(after.span(), 0);
  co_return std::optional(after);
}

// Stages what the changes make of the records. The request that it returns has no bytes.
Task<Result<pb::Write>> prepare_segments(Client& client, const Found& found, pb::Write request,
                                         const Parts& parts) {
  Parts records;
  std::vector<pb::Change*> staged;
  auto payload = parts.begin();
  for (pb::Change& change : *request.mutable_changes()) {
    const Bytes& bytes = *payload++;
    if (needs_no_bytes(change)) continue;
    CO_LET(const auto record, co_await rewrite(client, found, change, bytes));
    if (!record) continue;
    records.push_back(*record);
    staged.push_back(&change);
  }
  const bool use_reserve = request.use_reserve();
  request.set_use_reserve(true);
  if (staged.empty()) co_return request;
  const ClusterMap& map = client.locator().map();
  const pb::View* view = map.view(map.group_of(FileId::kBlocks, found.bucket));
  if (view == nullptr) co_return unavailable("the record's group is not known");
  CO_LET(const std::vector<Rank> ranks,
         co_await stage_segments(client, *view, found.bucket, std::move(records), use_reserve));
  for (size_t i = 0; i < staged.size(); ++i) staged[i]->set_rank(raw(ranks[i]));
  co_return request;
}

}  // namespace

Task<Result<std::vector<Rank>>> stage_segments(Client& client, pb::View view, BucketId bucket,
                                               Parts records, bool use_reserve) {
  CO_LET(const SegmentScheme scheme, SegmentScheme::of(client.settings(), view.group().size()));
  pb::Stage request;
  request.set_column(raw(bucket) % view.group().size());
  request.set_use_reserve(use_reserve);
  std::vector<Rank> ranks;
  std::vector<Parts> shares(view.seats_size());
  for (const Bytes& record : records) {
    ranks.push_back(add_stripe(client, request, {record}));
    const Parts segments = scheme.segments(record, shares.size());
    for (size_t position = 0; position < shares.size(); ++position)
      shares[position].push_back(segments[position]);
  }
  const Status staged = co_await stage_on_members(
      client, view, request, [&](Position position) { return shares.at(raw(position)); });
  if (staged.is(Code::kConflict) || staged.is(Code::kDenied))
    co_return unavailable(staged.error().message);
  CO_TRY(staged);
  if (!use_reserve) client.note_room();
  co_return ranks;
}

Task<Result<Written>> write_segments(Client& client, uint64_t hash, pb::Write request,
                                     Parts parts) {
  CO_TRY(check_changes(request.changes(), parts, kMostPages * client.settings().page_size()));
  // A revocation in between must still stop it.
  request.mutable_receipt()->set_client(client.id());
  pb::Read search;
  search.set_length(0);
  search.set_with_versions(true);
  for (const pb::Change& change : request.changes()) {
    if (!needs_no_bytes(change)) search.add_names(change.key().name());
  }
  if (search.names().empty())
    co_return co_await client.submit(FileId::kBlocks, hash, std::move(request), std::move(parts));

  Runtime& runtime = client.runtime();
  const Time start = runtime.now();
  for (Backoff backoff(runtime, 1ms, 100ms);; co_await backoff.pause()) {
    CO_LET(const Found found, co_await client.search(FileId::kBlocks, hash, search));
    auto prepared = co_await prepare_segments(client, found, request, parts);
    Result<Written> written = Written();
    if (prepared) {
      written =
          co_await client.submit(FileId::kBlocks, hash, std::move(*prepared), Parts(parts.size()));
      if (!written.is(Code::kOutdated)) co_return written;
      reached("segments staged in vain");
      client.locator().ask_for_map();
    } else {
      written = prepared.error();
      const bool may_get_room = written.is(Code::kNoSpace) && client.awaits_room(start);
      if (!written.is(Code::kUnavailable) && !may_get_room) co_return written;
      co_await client.locator().refresh();
    }
    if (runtime.now() >= start + client.io_timeout())
      co_return unavailable(written.error().message);
    ++runtime.meters().retries;
  }
}

}  // namespace lhrs
