#include "common/client/stripe_writer.h"

#include "common/addressing/ranks.h"
#include "common/client/record_io.h"
#include "common/coding/checksum.h"
#include "common/runtime/concurrency.h"
#include "common/runtime/coverage.h"

namespace lhrs {
namespace {

constexpr size_t kStripesPerStage = 4;
constexpr size_t kStagesAtOnce = 8;
// The first refusal may come before the map shows the split that has caused it.
constexpr int kTriesAtStripes = 3;

pb::Change& add_change(pb::Write& request, pb::Change::Kind kind, const Key& key,
                       const StripeWriter::Job& job) {
  pb::Change& change = *request.add_changes();
  change.set_kind(kind);
  *change.mutable_key() = to_message(key);
  change.set_tag(job.tag);
  change.set_unless_newer(job.unless_newer);
  return change;
}

// After one member's refusal, the others would only wait for it.
Task<Status> all_or_first_failure(Runtime& runtime, std::vector<Task<Result<Response>>> calls) {
  Status outcome = Ok{};
  Signal ended(runtime);
  const auto work = [&](Task<Result<Response>> call) -> Task<> {
    if (const auto response = co_await call; !response) outcome = response.error();
    ended.notify();
  };
  Scope workers;
  for (auto& call : calls) workers.spawn(work(std::move(call)));
  while (outcome && !workers.empty()) co_await ended.wait();
  co_return outcome;
}

// A member whose disk hangs may never hear that it was left out, and so never answer.
Task<Status> until_superseded(Client& client, GroupId group, Epoch epoch) {
  for (;;) {
    co_await client.runtime().sleep(1s);
    co_await client.locator().refresh();
    const pb::View* view = client.locator().map().view(group);
    if (view == nullptr || epoch_of(*view) > epoch)
      co_return unavailable("the group has changed its members");
  }
}

}  // namespace

Rank add_stripe(Client& client, pb::Stage& request, const Parts& records) {
  const uint32_t page_size = client.settings().page_size();
  pb::Stage::Stripe& stripe = *request.add_stripes();
  stripe.set_length(records.front().size());
  stripe.set_rank(
      raw(make_stripe_rank(class_for(stripe.length(), page_size), client.next_stripe_number())));
  for (const Bytes& record : records)
    stripe.add_checksums(record_checksum(record.span(), 0, page_size));
  return Rank{stripe.rank()};
}

Task<Status> stage_on_members(Client& client, const pb::View& view, const pb::Stage& request,
                              std::function<Parts(Position position)> shares_of) {
  pb::MemberRequest outer;
  *outer.mutable_stage() = request;
  std::vector<Task<Result<Response>>> calls;
  for (const pb::Seat* seat : members_of(view)) {
    if (seat->role() == pb::ABSENT) continue;
    calls.push_back(client.caller().call(client.locator().map().node(node_of(*seat)),
                                         member_request(view, outer), shares_of(position_of(*seat)),
                                         client.runtime().now() + client.io_timeout()));
  }
  std::vector<Task<Status>> endings;
  endings.push_back(all_or_first_failure(client.runtime(), std::move(calls)));
  endings.push_back(until_superseded(client, id_of(view.group()), epoch_of(view)));
  co_return co_await first_of(client.runtime(), std::move(endings));
}

std::optional<StripeWriter::Stripe> StripeWriter::stripe_at(FileId file, const Records& records,
                                                            size_t first) const {
  const WholeRecord& head = *records[first];
  const GroupId group = client_.group_of(file, head.key.hash);
  const uint32_t width = group.size;
  if (first + width > records.size() || head.bytes.size() <= client_.settings().page_size() ||
      !record_io(client_.settings(), file).writes_stripes())
    return std::nullopt;
  Stripe stripe(width);
  for (const WholeRecord* record : std::span(records).subspan(first, width)) {
    const uint32_t bucket = raw(client_.bucket_of(file, record->key.hash));
    // Records that will stay together through every split.
    if (record->key.hash / width != head.key.hash / width ||
        record->bytes.size() != head.bytes.size() ||
        client_.group_of(file, record->key.hash) != group || stripe[bucket % width] != nullptr) {
      return std::nullopt;
    }
    stripe[bucket % width] = record;
  }
  return stripe;
}

bool StripeWriter::is_parted(FileId file, const Records& records) const {
  const auto are_parted = [&](const WholeRecord* a, const WholeRecord* b) {
    const GroupId group = client_.group_of(file, a->key.hash);
    const GroupId other = client_.group_of(file, b->key.hash);
    return a->bytes.size() > client_.settings().page_size() && other.size == group.size &&
           other != group && a->key.hash / group.size == b->key.hash / group.size;
  };
  return std::ranges::adjacent_find(records, are_parted) != records.end();
}

// The buckets of a group split or merge in turn, which mostly takes a moment. Records that are
// written the plain way meanwhile would cost several times as much, now and in every later split.
Task<> StripeWriter::await_whole_groups(FileId file, const Records& records) {
  Runtime& runtime = client_.runtime();
  if (!record_io(client_.settings(), file).writes_stripes() || !is_parted(file, records)) co_return;
  const uint32_t width = client_.group_of(file, records.front()->key.hash).size;
  const std::pair parted(file, client_.image(file).buckets() / width);
  if (std::exchange(parted_, parted) != parted)
    awaited_until_ = runtime.now() + runtime.limits().wait_for_whole_group;
  while (is_parted(file, records) && runtime.now() < awaited_until_) {
    reached("stripe waits for its group");
    co_await client_.locator().refresh();
  }
}

Task<Status> StripeWriter::write(Job job, Effects& effects) {
  Run run{std::move(job), effects};
  Records records;
  records.reserve(run.job.records.size());
  for (const WholeRecord& record : run.job.records) records.push_back(&record);
  co_return co_await write_records(run, std::move(records), kTriesAtStripes);
}

Task<Status> StripeWriter::write_records(Run& run, Records records, int tries) {
  const FileId file = run.job.file;
  if (tries > 0) co_await await_whole_groups(file, records);
  std::vector<Task<Status>> tasks;
  std::map<GroupId, std::vector<Stripe>> gathered;
  for (size_t next = 0; next < records.size();) {
    const auto stripe = tries > 0 ? stripe_at(file, records, next) : std::nullopt;
    if (!stripe) {
      tasks.push_back(write_plainly(run, *records[next++]));
      continue;
    }
    next += stripe->size();
    const GroupId group = client_.group_of(file, stripe->front()->key.hash);
    gathered[group].push_back(*stripe);
    if (gathered[group].size() == kStripesPerStage)
      tasks.push_back(
          write_stripes(run, group, std::move(gathered.extract(group).mapped()), tries));
  }
  for (auto& [group, stripes] : gathered)
    tasks.push_back(write_stripes(run, group, std::move(stripes), tries));
  co_return co_await all_ok(client_.runtime(), std::move(tasks), kStagesAtOnce);
}

Task<Status> StripeWriter::write_stripes(Run& run, GroupId group, std::vector<Stripe> stripes,
                                         int tries) {
  Records records;
  std::vector<Records> columns(group.size);
  for (const Stripe& stripe : stripes) {
    records.insert(records.end(), stripe.begin(), stripe.end());
    for (uint32_t column = 0; column < group.size; ++column)
      columns[column].push_back(stripe[column]);
  }
  const std::optional<Staged> staged = co_await try_to_stage(run, group, stripes);
  reached(staged ? "stripe staged" : "stripe written without staging");
  if (!staged) co_return co_await write_records(run, std::move(records), 0);

  // The first bucket of a group is the first to split. If it refuses, nothing has been published
  // yet, so the stripes can be staged again where they now belong.
  const Status first = co_await publish(run, columns.front(), *staged);
  if (first.is(Code::kConflict)) {
    reached("staged record refused");
    for (uint32_t column = 0; column < group.size; ++column) co_await unstage(*staged, column);
    co_await client_.locator().refresh();
    co_return co_await write_records(run, std::move(records), tries - 1);
  }
  CO_TRY(first);
  std::vector<Task<Status>> others;
  for (uint32_t column = 1; column < group.size; ++column)
    others.push_back(write_column(run, std::move(columns[column]), *staged, column));
  co_return co_await all_ok(client_.runtime(), std::move(others));
}

Task<std::optional<StripeWriter::Staged>> StripeWriter::try_to_stage(
    Run& run, GroupId group, const std::vector<Stripe>& stripes) {
  Runtime& runtime = client_.runtime();
  const ClusterMap& map = client_.locator().map();
  for (int tries = 0;
       tries < 2 && run.outcome && map.view(group) != nullptr && runtime.now() >= retry_at_[group];
       ++tries) {
    const Time start = runtime.now();
    const Epoch epoch = epoch_of(*map.view(group));
    if (auto staged = co_await stage(*map.view(group), stripes)) co_return std::move(*staged);
    const Duration wasted = runtime.now() - start;
    co_await client_.locator().refresh();
    if (map.view(group) != nullptr && epoch_of(*map.view(group)) == epoch) {
      retry_at_[group] = runtime.now() + std::clamp<Duration>(4 * wasted, 50ms, 10s);
    }
  }
  co_return std::nullopt;
}

Task<Result<StripeWriter::Staged>> StripeWriter::stage(pb::View view,
                                                       const std::vector<Stripe>& stripes) {
  CO_LET(const auto scheme, make_scheme(client_.settings(), id_of(view.group())));
  pb::Stage request;
  std::vector<Parts> data;
  for (const Stripe& stripe : stripes) {
    Parts& columns = data.emplace_back();
    for (const WholeRecord* record : stripe) columns.push_back(record->bytes);
    add_stripe(client_, request, columns);
  }
  CO_TRY(co_await stage_on_members(client_, view, request, [&](Position position) {
    Parts shares;
    for (const Parts& columns : data)
      shares.push_back(scheme->code().encode(raw(position), columns, columns.front().size()));
    return shares;
  }));
  co_return Staged{std::move(view), std::move(request)};
}

// Only so that the bucket need not wait for the cells to expire.
Task<> StripeWriter::unstage(const Staged& staged, uint32_t column) {
  pb::MemberRequest request;
  request.mutable_unstage()->set_column(column);
  for (const pb::Stage::Stripe& stripe : staged.request.stripes())
    request.mutable_unstage()->add_ranks(stripe.rank());
  const pb::Seat* leader = leader_of(staged.view, column);
  if (leader == nullptr) co_return;
  std::ignore = co_await client_.caller().call(client_.locator().map().node(node_of(*leader)),
                                               member_request(staged.view, std::move(request)), {},
                                               client_.runtime().now() + 250ms);
}

Task<Status> StripeWriter::publish(Run& run, const Records& records, const Staged& staged) {
  pb::Write request;
  request.set_use_reserve(true);
  for (const WholeRecord* record : records) {
    const uint64_t rank = staged.request.stripes(request.changes_size()).rank();
    add_change(request, pb::Change::PUBLISH, record->key, run.job).set_rank(rank);
  }
  return send(run, std::move(request), Parts(records.size()));
}

Task<Status> StripeWriter::write_column(Run& run, Records records, const Staged& staged,
                                        uint32_t column) {
  const Status published = co_await publish(run, records, staged);
  if (!published.is(Code::kConflict)) co_return published;
  reached("stripe parted");
  co_await unstage(staged, column);
  for (const WholeRecord* record : records) CO_TRY(co_await write_plainly(run, *record));
  co_return Ok{};
}

Task<Status> StripeWriter::write_plainly(Run& run, const WholeRecord& record) {
  pb::Write request;
  add_change(request, pb::Change::UPDATE, record.key, run.job);
  return send(run, std::move(request), {record.bytes});
}

Task<Status> StripeWriter::send(Run& run, pb::Write request, Parts parts) {
  // After one failure, each of the others would wait as long.
  CO_TRY(run.outcome);
  if (run.job.may_go_on) CO_TRY(run.job.may_go_on());
  const uint64_t hash = request.changes(0).key().hash();
  const auto written =
      co_await client_.write(run.job.file, hash, std::move(request), std::move(parts));
  if (written) {
    run.effects.add(*written);
    co_return Ok{};
  }
  if (!written.is(Code::kConflict)) run.outcome = written.error();
  co_return written.error();
}

}  // namespace lhrs
