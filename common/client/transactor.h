#pragma once

#include "common/client/client.h"
#include "proto/names.pb.h"

namespace lhrs {

// A record as it was read, and what it meant then.
struct Version {
  Key key;
  std::optional<std::string> stored;  // the envelope, exactly
  std::optional<pb::Envelope::Content> content;
  bool has_intent = false;

  static Version of(Key key, std::optional<pb::Envelope::Content> content);
};

// Changes that take effect together, and only if nothing that they rest on has changed.
struct Transaction {
  struct Item {
    Version read;
    std::optional<Version> written;
    bool checked = true;  // otherwise it is written whatever it holds
  };
  // Every key that is written must have been read, or be assumed absent.
  std::map<Key, Item> items;
  // Ranges that must hold no record but those that it erases. An item under the same hash must
  // guard against new ones.
  std::multimap<uint64_t, pb::NameRange> empty;
  // What it adds to counters. Each has a record under any hash, named by this and that hash.
  std::map<std::string, int64_t> counts;
  // The hash whose records change without intents; best the one most likely to conflict.
  std::optional<uint64_t> primary;
  // It is on disk when it returns. One of two phases always is.
  bool sync = false;
  // It may use the space that nodes keep back, so it succeeds on a full volume.
  bool use_reserve = false;
  // The client's id when the work began, so that a revocation since then stops it; 0 for the
  // present.
  uint64_t client = 0;

  void rest_on(const Version& version) { items.try_emplace(version.key, version); }
  // A key that was not read must prove to be absent.
  void put(const Key& key, std::string value, uint64_t tag = 0);
  // The key must have been read.
  void erase(const Key& key);
  // Whatever the record holds. Another item under the same hash must guard it.
  void overwrite(Version version);
};

// A counter is the sum of its records' tags, modulo 2^63.
inline int64_t as_count(uint64_t sum) { return static_cast<int64_t>(sum << 1) >> 1; }

// Transactions over one LH*RS file. Records under one hash change in one conditional batch; others
// by two-phase commit, with intents that whoever meets them can finish or undo.
class Transactor {
 public:
  static constexpr std::string_view kDecisionPrefix = "d";

  Transactor(Client& client, FileId file) : client_(client), file_(file) {}

  // If `durable`, no power cut can undo what was read.
  Task<Result<Version>> get(Key key, bool durable = false);
  // Otherwise a record that is missing from a bucket that was given up is an error.
  void take_lost_for_absent() { lost_is_absent_ = true; }
  Status check_absence(const Found& found) const;
  // Makes sense of a record that came from a listing or a scan. It writes nothing.
  Task<Result<Version>> interpret(Record record);
  // Returns the write that decided it. kConflict if it must be tried again from its reads.
  Task<Result<Written>> commit(const Transaction& transaction);

  // Removes the intent from a record, first aborting its transaction if that is stuck.
  Task<Status> clear_intent(Version version);
  // Ends a transaction that was begun elsewhere, and removes its decision.
  Task<Status> finish(Key decision);
  bool idle() const { return background_.empty(); }

 private:
  struct Batch;
  struct Verdict {
    pb::Decision decision;
    std::string stored;  // empty if there is none, which counts as aborted
  };

  static Batch batch_for(const Transaction& transaction, uint64_t hash);
  Task<Result<Written>> send(Batch batch);
  Task<Result<Written>> commit_in_two_phases(const Transaction& transaction,
                                             std::set<uint64_t> hashes);
  Task<Result<std::optional<Record>>> fetch(const Key& key, bool durable = false);
  Task<Result<Verdict>> verdict_of(const Key& decision, bool durable = false);
  // Waits for the verdict, or forces it, and sees that it is on disk.
  Task<Result<Verdict>> final_verdict(const Key& decision, Duration patience);
  Task<Status> resolve(Key key, const Key& decision, bool committed);
  Task<Status> finish(Key decision, Duration patience);
  Task<Status> abort(Key decision, pb::Decision keys);
  Task<> retire(Key decision, std::string stored, pb::Decision keys);

  Client& client_;
  FileId file_;
  bool lost_is_absent_ = false;
  Scope background_;
};

}  // namespace lhrs
