#include "common/client/transactor.h"

#include "common/addressing/settings.h"
#include "common/runtime/concurrency.h"
#include "common/runtime/coverage.h"

namespace lhrs {
namespace {

// A live client decides within a few round trips, unless a failover holds it up.
constexpr Duration kTimeToDecide = 2s;

Error conflict() { return {Code::kConflict, "another transaction came first"}; }
Error lost_record() { return {Code::kDamaged, "a record is lost; run lhrsfs fsck"}; }

std::optional<pb::Envelope::Content> content_of(const pb::Envelope& envelope, bool committed) {
  if (committed) {
    return envelope.intent().has_next() ? std::optional(envelope.intent().next()) : std::nullopt;
  }
  return envelope.has_current() ? std::optional(envelope.current()) : std::nullopt;
}

std::string with_outcome(pb::Decision decision, pb::Decision::Outcome outcome) {
  decision.set_outcome(outcome);
  return decision.SerializeAsString();
}

}  // namespace

Version Version::of(Key key, std::optional<pb::Envelope::Content> content) {
  Version version{std::move(key), std::nullopt, std::move(content)};
  if (version.content) {
    pb::Envelope envelope;
    *envelope.mutable_current() = *version.content;
    version.stored = envelope.SerializeAsString();
  }
  return version;
}

void Transaction::put(const Key& key, std::string value, uint64_t tag) {
  pb::Envelope::Content content;
  content.set_value(std::move(value));
  content.set_tag(tag);
  items.try_emplace(key, Version{key}).first->second.written = Version::of(key, std::move(content));
}

void Transaction::erase(const Key& key) { items.at(key).written = Version{key}; }

void Transaction::overwrite(Version version) {
  Item& item = items[version.key];
  item = {Version{version.key}, std::move(version), false};
}

struct Transactor::Batch {
  uint64_t hash = 0;
  pb::Write write;
  Parts parts;

  void expect(const Key& key, const std::optional<std::string>& stored) {
    pb::Condition& condition = *write.add_conditions();
    if (!stored) {
      condition.set_absent(key.name);
      return;
    }
    condition.mutable_equals()->set_name(key.name);
    condition.mutable_equals()->set_value(*stored);
  }
  void set(const Key& key, const std::optional<std::string>& stored, uint64_t tag = 0) {
    pb::Change& change = *write.add_changes();
    change.set_kind(stored ? pb::Change::PUT : pb::Change::ERASE);
    *change.mutable_key() = to_message(key);
    change.set_tag(tag);
    parts.push_back(stored ? Bytes::copy_of(*stored) : Bytes());
  }
  void set(const Version& version) {
    set(version.key, version.stored, version.content ? version.content->tag() : 0);
  }
  void count(const std::map<std::string, int64_t>& counts) {
    for (const auto& [counter, amount] : counts) {
      if (amount == 0) continue;
      pb::Change& change = *write.add_changes();
      change.set_kind(pb::Change::ADD);
      *change.mutable_key() = to_message(Key{hash, counter});
      append_number(*change.mutable_key()->mutable_name(), hash);
      change.set_tag(amount);
      parts.emplace_back();
    }
  }

  // For clean-ups, which a full disk must take.
  static Batch swap(const Key& key, const std::optional<std::string>& from,
                    const std::optional<std::string>& to) {
    Batch batch{key.hash};
    batch.write.set_use_reserve(true);
    batch.expect(key, from);
    batch.set(key, to);
    return batch;
  }
};

Task<Result<Written>> Transactor::send(Batch batch) {
  return client_.write(file_, batch.hash, std::move(batch.write), std::move(batch.parts));
}

Task<Result<std::optional<Record>>> Transactor::fetch(const Key& key, bool durable) {
  pb::Read request;
  request.set_durable(durable);
  request.add_names(key.name);
  CO_LET(Found found, co_await client_.read(file_, key.hash, std::move(request)));
  if (!found.records.empty()) co_return std::optional(std::move(found.records.front()));
  CO_TRY(check_absence(found));
  co_return std::optional<Record>();
}

Status Transactor::check_absence(const Found& found) const {
  if (found.lost && !lost_is_absent_) return lost_record();
  return Ok{};
}

Task<Result<Version>> Transactor::get(Key key, bool durable) {
  CO_LET(auto record, co_await fetch(key, durable));
  if (!record) co_return Version{std::move(key)};
  co_return co_await interpret(std::move(*record));
}

Task<Result<Version>> Transactor::interpret(Record record) {
  for (;;) {
    pb::Envelope envelope;
    if ((record.tag & kLostFlag) != 0 || !parse(record.bytes.text(), envelope))
      co_return lost_record();
    Version version{record.key, std::string(record.bytes.text()), content_of(envelope, false),
                    envelope.has_intent()};
    if (!version.has_intent) co_return version;
    CO_LET(const Verdict verdict, co_await verdict_of(key_of(envelope.intent().decision())));
    if (!verdict.stored.empty()) {
      version.content = content_of(envelope, verdict.decision.outcome() == pb::Decision::COMMITTED);
      co_return version;
    }
    // The transaction may have committed and been cleared since the record was read.
    CO_LET(auto again, co_await fetch(record.key));
    if (!again) co_return Version{record.key};
    if (again->bytes.text() == record.bytes.text()) co_return version;
    record = std::move(*again);
  }
}

Task<Result<Transactor::Verdict>> Transactor::verdict_of(const Key& decision, bool durable) {
  CO_LET(const auto record, co_await fetch(decision, durable));
  Verdict verdict;
  verdict.decision.set_outcome(pb::Decision::ABORTED);
  if (!record) co_return verdict;
  verdict.stored = record->bytes.text();
  if ((record->tag & kLostFlag) != 0 || !parse(verdict.stored, verdict.decision))
    co_return lost_record();
  co_return verdict;
}

Transactor::Batch Transactor::batch_for(const Transaction& transaction, uint64_t hash) {
  Batch batch{hash};
  batch.write.set_use_reserve(transaction.use_reserve);
  batch.write.mutable_receipt()->set_client(transaction.client);
  for (const auto& [key, item] : transaction.items) {
    if (key.hash == hash && item.checked) batch.expect(key, item.read.stored);
  }
  for (auto [range, end] = transaction.empty.equal_range(hash); range != end; ++range)
    *batch.write.add_conditions()->mutable_empty() = range->second;
  return batch;
}

Task<Result<Written>> Transactor::commit(const Transaction& transaction) {
  std::set<uint64_t> hashes;
  bool met_intent = false;
  for (const auto& [key, item] : transaction.items) {
    hashes.insert(key.hash);
    if (!item.read.has_intent) continue;
    met_intent = true;
    if (const Status cleared = co_await clear_intent(item.read); !cleared)
      co_return without_doubt(cleared.error());
  }
  if (met_intent) co_return conflict();
  if (hashes.empty()) co_return Written();
  if (hashes.size() > 1) co_return co_await commit_in_two_phases(transaction, std::move(hashes));
  Batch batch = batch_for(transaction, *hashes.begin());
  for (const auto& [key, item] : transaction.items) {
    if (item.written) batch.set(*item.written);
  }
  batch.count(transaction.counts);
  batch.write.set_sync(transaction.sync);
  co_return co_await send(std::move(batch));
}

// Buckets sync independently, so each step is on disk before the next: the list of keys, the
// intents, the decision, the clearing of the intents, and then the decision goes.
Task<Result<Written>> Transactor::commit_in_two_phases(const Transaction& transaction,
                                                       std::set<uint64_t> hashes) {
  const uint64_t primary = transaction.primary.value_or(*hashes.begin());
  hashes.erase(primary);
  Key key{primary, std::string(kDecisionPrefix)};
  append_number(key.name, client_.id());
  append_number(key.name, client_.runtime().random());
  pb::Decision decision;
  std::vector<Task<Result<Written>>> intents;
  std::vector<Task<Result<Written>>> clearings;
  for (const uint64_t hash : hashes) {
    Batch intent = batch_for(transaction, hash);
    intent.write.set_sync(true);
    Batch clearing{hash};
    clearing.write.set_use_reserve(true);
    for (const auto& [item_key, item] : transaction.items) {
      if (item_key.hash != hash) continue;
      const Version& next = item.written ? *item.written : item.read;
      pb::Envelope envelope;
      if (item.read.content) *envelope.mutable_current() = *item.read.content;
      if (next.content) *envelope.mutable_intent()->mutable_next() = *next.content;
      *envelope.mutable_intent()->mutable_decision() = to_message(key);
      intent.set(item_key, envelope.SerializeAsString(), envelope.current().tag());
      clearing.expect(item_key, envelope.SerializeAsString());
      clearing.set(next);
      *decision.add_keys() = to_message(item_key);
    }
    intents.push_back(send(std::move(intent)));
    clearings.push_back(send(std::move(clearing)));
  }
  const std::string pending = with_outcome(decision, pb::Decision::PENDING);
  const std::string committed = with_outcome(decision, pb::Decision::COMMITTED);
  Batch begin = batch_for(transaction, primary);
  begin.set(key, pending);
  begin.write.set_sync(true);
  if (const auto begun = co_await send(std::move(begin)); !begun)
    co_return without_doubt(begun.error());

  Result<Written> outcome = Written();
  if (const Status held = co_await all_ok(client_.runtime(), std::move(intents)); !held) {
    outcome = without_doubt(held.error());
  } else {
    Batch decide = batch_for(transaction, primary);
    for (const auto& [item_key, item] : transaction.items) {
      if (item_key.hash == primary && item.written) decide.set(*item.written);
    }
    decide.count(transaction.counts);
    decide.expect(key, pending);
    decide.set(key, committed);
    decide.write.set_sync(true);
    outcome = co_await send(std::move(decide));
  }
  if (outcome.is(Code::kUnavailable)) co_return outcome;
  if (!outcome) {
    const Status undone = co_await abort(key, std::move(decision));
    co_return undone ? outcome : without_doubt(undone.error());
  }
  // If this fails, whoever meets the intents clears them.
  if (co_await all_ok(client_.runtime(), std::move(clearings))) {
    background_.spawn(retire(std::move(key), committed, std::move(decision)));
  }
  co_return outcome;
}

Task<Status> Transactor::abort(Key decision, pb::Decision keys) {
  CO_TRY(co_await finish(decision, 0s));
  // Whoever aborted the transaction may have removed its decision before the intents arrived.
  for (const pb::Key& held : keys.keys()) CO_TRY(co_await resolve(key_of(held), decision, false));
  co_return Ok{};
}

Task<> Transactor::retire(Key decision, std::string stored, pb::Decision keys) {
  // By then the buckets have most likely synced by themselves.
  co_await client_.runtime().sleep(600ms);
  for (const pb::Key& key : keys.keys()) {
    if (!co_await resolve(key_of(key), decision, true)) co_return;
  }
  std::ignore = co_await send(Batch::swap(decision, stored, std::nullopt));
}

Task<Result<Transactor::Verdict>> Transactor::final_verdict(const Key& decision,
                                                            Duration patience) {
  Runtime& runtime = client_.runtime();
  const Time deadline = runtime.now() + patience;
  for (Backoff backoff(runtime, 1ms, 100ms);;) {
    CO_LET(const Verdict verdict, co_await verdict_of(decision, true));
    if (verdict.decision.outcome() != pb::Decision::PENDING) co_return verdict;
    if (runtime.now() < deadline) {
      co_await backoff.pause();
    } else {
      reached("transaction aborted");
      const auto aborted = co_await send(Batch::swap(
          decision, verdict.stored, with_outcome(verdict.decision, pb::Decision::ABORTED)));
      if (!aborted.is(Code::kConflict)) CO_TRY(aborted);
    }
  }
}

// Afterwards the record is free of this transaction's intent, also on disk.
Task<Status> Transactor::resolve(Key key, const Key& decision, bool committed) {
  for (;;) {
    CO_LET(const auto record, co_await fetch(key, true));
    pb::Envelope envelope;
    if (!record || !parse(record->bytes.text(), envelope) ||
        key_of(envelope.intent().decision()) != decision) {
      co_return Ok{};
    }
    reached(committed ? "intent finished by another" : "intent undone");
    Batch batch{key.hash};
    batch.expect(key, std::string(record->bytes.text()));
    batch.set(Version::of(key, content_of(envelope, committed)));
    batch.write.set_use_reserve(true);
    batch.write.set_sync(true);
    const auto sent = co_await send(std::move(batch));
    if (sent) co_return Ok{};
    if (!sent.is(Code::kConflict)) co_return sent.error();
  }
}

Task<Status> Transactor::clear_intent(Version version) {
  pb::Envelope envelope;
  if (!parse(version.stored.value_or(""), envelope) || !envelope.has_intent()) co_return Ok{};
  const Key decision = key_of(envelope.intent().decision());
  CO_LET(const Verdict verdict, co_await final_verdict(decision, kTimeToDecide));
  co_return co_await resolve(version.key, decision,
                             verdict.decision.outcome() == pb::Decision::COMMITTED);
}

Task<Status> Transactor::finish(Key decision) { return finish(std::move(decision), kTimeToDecide); }

Task<Status> Transactor::finish(Key decision, Duration patience) {
  CO_LET(const Verdict verdict, co_await final_verdict(decision, patience));
  if (verdict.stored.empty()) co_return Ok{};
  const bool committed = verdict.decision.outcome() == pb::Decision::COMMITTED;
  for (const pb::Key& key : verdict.decision.keys())
    CO_TRY(co_await resolve(key_of(key), decision, committed));
  const auto removed = co_await send(Batch::swap(decision, verdict.stored, std::nullopt));
  if (!removed.is(Code::kConflict)) CO_TRY(removed);
  co_return Ok{};
}

}  // namespace lhrs
