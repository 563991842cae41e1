#include "common/client/stripe_writer.h"

#include "common/client/record_io.h"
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

std::vector<Parts> bytes_of(const std::vector<std::vector<const WholeRecord*>>& stripes) {
  std::vector<Parts> data;
  for (const auto& stripe : stripes) {
    Parts& columns = data.emplace_back();
    for (const WholeRecord* record : stripe) columns.push_back(record->bytes);
  }
  return data;
}

std::vector<const WholeRecord*> addresses_of(const std::vector<WholeRecord>& records) {
  std::vector<const WholeRecord*> addresses;
  addresses.reserve(records.size());
  for (const WholeRecord& record : records) addresses.push_back(&record);
  return addresses;
}

// Those that were staged together must go together again. The last part has all others.
std::vector<std::vector<const WholeRecord*>> apart(const std::vector<const WholeRecord*>& records,
                                                   const StripeStager::Ahead& ahead) {
  std::map<uint64_t, size_t> part_of;
  for (size_t part = 0; part < ahead.size(); ++part) {
    for (const uint64_t hash : ahead[part]->hashes) part_of[hash] = part;
  }
  std::vector<std::vector<const WholeRecord*>> parts(ahead.size() + 1);
  for (const WholeRecord* record : records) {
    const auto found = part_of.find(record->key.hash);
    parts[found == part_of.end() ? ahead.size() : found->second].push_back(record);
  }
  return parts;
}

}  // namespace

bool StripeWriter::writes_stripes(FileId file, size_t length) const {
  return length > client_.settings().page_size() &&
         record_io(client_.settings(), file).writes_stripes();
}

std::optional<StripeWriter::Stripe> StripeWriter::stripe_at(FileId file, const Records& records,
                                                            size_t first) const {
  const WholeRecord& head = *records[first];
  const GroupId group = client_.group_of(file, head.key.hash);
  const uint32_t width = group.size;
  if (first + width > records.size() || !writes_stripes(file, head.bytes.size()))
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
  co_return co_await write_records(run, addresses_of(run.job.records), kTriesAtStripes);
}

StripeStager::Ahead StripeWriter::stage_ahead(FileId file,
                                              const std::vector<WholeRecord>& records) {
  StripeStager::Ahead ahead;
  for (const Load& load : loads_of(file, addresses_of(records), true)) {
    StripeStager::Early early{load.group, bytes_of(load.stripes)};
    for (const Stripe& stripe : load.stripes) {
      for (const WholeRecord* record : stripe) early.hashes.push_back(record->key.hash);
    }
    if (load.plain == nullptr) stager_.stage_ahead(std::move(early), ahead);
  }
  return ahead;
}

std::vector<StripeWriter::Load> StripeWriter::loads_of(FileId file, const Records& records,
                                                       bool in_stripes) const {
  std::vector<Load> loads;
  std::map<GroupId, std::vector<Stripe>> gathered;
  for (size_t next = 0; next < records.size();) {
    const auto stripe = in_stripes ? stripe_at(file, records, next) : std::nullopt;
    if (!stripe) {
      loads.push_back({.plain = records[next++]});
      continue;
    }
    next += stripe->size();
    const GroupId group = client_.group_of(file, stripe->front()->key.hash);
    gathered[group].push_back(*stripe);
    if (gathered[group].size() == kStripesPerStage)
      loads.push_back({group, std::move(gathered.extract(group).mapped())});
  }
  for (auto& [group, stripes] : gathered) loads.push_back({group, std::move(stripes)});
  return loads;
}

Task<Status> StripeWriter::write_records(Run& run, Records records, int tries) {
  if (tries > 0) co_await await_whole_groups(run.job.file, records);
  std::vector<Task<Status>> tasks;
  for (const Records& part : apart(records, run.job.ahead)) {
    for (auto& [group, stripes, plain] : loads_of(run.job.file, part, tries > 0)) {
      tasks.push_back(plain == nullptr ? write_stripes(run, group, std::move(stripes), tries)
                                       : write_plainly(run, *plain));
    }
  }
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
  CO_TRY(run.outcome);
  const uint32_t buckets = client_.image(run.job.file).buckets();
  const auto staged = co_await stager_.stage(group, bytes_of(stripes), run.job.ahead);
  reached(staged ? "stripe staged" : "stripe written without staging");
  if (!staged) co_return co_await write_records(run, std::move(records), 0);

  // The first bucket of a group is the first to split. If it refuses, nothing has been published
  // yet, so the stripes can be staged again where they now belong.
  const Status first = co_await publish(run, columns.front(), *staged);
  if (first.is(Code::kConflict)) {
    reached("staged record refused");
    co_await stager_.unstage(*staged);
    co_await client_.locator().refresh();
    // Splits may follow each other closely, and each explains one refusal.
    const bool has_grown = client_.image(run.job.file).buckets() > buckets;
    co_return co_await write_records(run, std::move(records), has_grown ? tries : tries - 1);
  }
  if (first.is(Code::kOutdated)) co_await stager_.unstage(*staged);
  CO_TRY(first);
  std::vector<Task<Status>> others;
  for (uint32_t column = 1; column < group.size; ++column)
    others.push_back(write_column(run, std::move(columns[column]), *staged, column));
  co_return co_await all_ok(client_.runtime(), std::move(others));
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
  co_await stager_.unstage(staged, column);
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
