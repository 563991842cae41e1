#pragma once

#include <array>
#include <set>

#include "common/addressing/rollbacks.h"
#include "common/addressing/settings.h"
#include "common/client/hedger.h"
#include "common/client/locator.h"
#include "common/client/voucher_collector.h"

namespace lhrs {

struct Key {
  uint64_t hash = 0;  // picks the bucket; one name always comes with the same hash
  std::string name;
  auto operator<=>(const Key&) const = default;
};

pb::Key to_message(const Key& key);
inline Key key_of(const pb::Key& key) { return {key.hash(), key.name()}; }
pb::NameRange with_prefix(const std::string& prefix);

struct Record {
  Key key;
  uint32_t length = 0;
  uint64_t tag = 0;
  Bytes bytes;  // the range that was asked for
  bool followed = false;
  pb::Record::Version version;  // if it was asked for
  bool absent = false;          // of a difference between snapshots
};

struct Found {
  std::vector<Record> records;
  bool more = false;
  bool lost = false;  // the bucket was given up, so a missing record may have existed
  uint32_t hops = 0;
  BucketId bucket{};
  Duration lease{};  // from when the request was sent
};

// One bucket's log in one epoch. The epoch is 0 if the node is too old to say.
struct LogEpoch {
  BucketId bucket{};
  uint32_t group_size = 0;
  Epoch epoch{};
  auto operator<=>(const LogEpoch&) const = default;
};

struct Written {
  int64_t growth = 0;
  bool lengthened = false;
  LogEpoch log;
  LogMark mark;
  std::optional<Rollbacks> synced;  // then with all that the bucket knows of
};

// What several writes have left to account for.
struct Effects {
  int64_t growth = 0;
  bool lengthened = false;
  std::map<LogEpoch, LogMark> unsynced;  // with the last mark

  void add(const Written& written) {
    growth += written.growth;
    lengthened |= written.lengthened;
    if (!written.synced) unsynced[written.log] = std::max(unsynced[written.log], written.mark);
  }
};

// The LH*RS client. A call tries for the volume's I/O timeout before it fails with kUnavailable;
// a write is applied once at most, however often it is sent. If it may have been, the error is
// `in_doubt`.
class Client {
 public:
  Client(Runtime& runtime, std::vector<std::string> coordinators, Keyring keyring);

  Runtime& runtime() const { return runtime_; }
  Locator& locator() { return locator_; }
  const Locator& locator() const { return locator_; }
  Caller& caller() { return caller_; }
  Hedger& hedger() { return hedger_; }
  const pb::Settings& settings() const { return locator_.map().settings(); }
  Duration io_timeout() const {
    return timeout_.value_or(from_milliseconds(settings().io_timeout_ms()));
  }
  // In place of the volume's.
  void set_io_timeout(std::optional<Duration> timeout) { timeout_ = timeout; }
  // No user waits for its calls.
  void work_in_background() { background_ = true; }
  // Its writes mostly wait for each other, so their delay counts for more than their messages.
  void accept_vouchers() { accepts_vouchers_ = true; }
  // From now on it reads that snapshot, and writes nothing.
  void read_as_of(uint64_t era) { as_of_ = era; }
  uint64_t as_of() const { return as_of_; }
  // Another client of the same volume, with this one's map.
  std::unique_ptr<Client> sibling() const;
  bool has_read_only_key() const { return key_ && key_->read_only; }

  // A restore has replaced records since the client began, and its writes are refused.
  bool is_behind_barrier() const;
  // It has forgotten what it read before.
  void pass_barrier();
  // For the client that restores.
  void set_barrier(uint64_t barrier) { barrier_ = barrier; }

  FileImage image(FileId file) const;
  // By the image, so the bucket may forward a request for the hash.
  BucketId bucket_of(FileId file, uint64_t hash) const { return image(file).address(hash); }
  GroupId group_of(FileId file, uint64_t hash) const {
    return locator_.map().group_of(file, bucket_of(file, hash));
  }
  // In place of the map's, until the map tells of another step. Any image is safe.
  void set_image(FileId file, uint32_t buckets);
  uint64_t id() const { return id_; }
  // After a revocation. Calls that are under way keep the old id.
  void take_new_id() { id_ = (key_ ? key_->client_id(runtime_.random()) : runtime_.random()) | 1; }
  // They count up from a random start, so that the order of ranks is that of the disks.
  uint64_t next_stripe_number() { return stripe_number_++; }
  // How often a bucket has failed to answer.
  uint64_t failures() const { return failures_; }

  Task<Result<Found>> read(FileId file, uint64_t hash, pb::Read request);
  // Atomic; kConflict if a condition fails. One part for each change.
  Task<Result<Written>> write(FileId file, uint64_t hash, pb::Write request, Parts parts);
  // The same as they reach the bucket, whatever the scheme, and any other request with a hash.
  Task<Result<Found>> search(FileId file, uint64_t hash, pb::Read request);
  Task<Result<Written>> submit(FileId file, uint64_t hash, pb::Write request, Parts parts);
  Task<Result<Response>> access(pb::Access request, Parts parts = {});
  // Whether a write that began then, and has met a full disk, is worth trying again.
  bool awaits_room(Time since);
  void note_room() { known_full_ = false; }
  // All that the bucket has acknowledged is on disk afterwards, unless a rollback has undone it.
  Task<Result<Rollbacks>> sync_hash(FileId file, uint64_t hash, bool background = false);

  // The scan (5.5): each page of each bucket. A record that exists throughout is seen once.
  // The visitor returns false if it needs no more from that bucket. If some buckets fail, it has
  // still seen the others, apart from any that only the failed ones knew of. A bucket that merges
  // meanwhile keeps its number here.
  using Visitor = std::function<bool(Found&)>;
  Task<Status> scan(FileId file, pb::Read request, Visitor visit);
  // The same, and a bucket's next page waits for the visitor.
  using SlowVisitor = std::function<Task<Result<bool>>(Found&)>;
  Task<Status> scan_slowly(FileId file, pb::Read request, SlowVisitor visit);
  // Only of the records that one such bucket would own.
  Task<Status> scan(FileId file, ScanTarget part, pb::Read request, Visitor visit);
  // Has every bucket of the file carry out a sync, a revocation or the like.
  Task<Status> broadcast(FileId file, pb::Access request);

 private:
  // In any slot that is free, or in that one.
  Task<Result<Written>> submit_in(std::optional<uint32_t> wanted, FileId file, uint64_t hash,
                                  pb::Write request, Parts parts);
  // By the bucket's answer, or by its members' vouchers if those come first.
  Task<Result<Response>> await_write(pb::Access& request, const Parts& parts);
  // Has the bucket refuse the writes to this hash that were given up, and may still be on their
  // way.
  Task<Status> fence_abandoned(FileId file, uint64_t hash);
  // hedged_read.cc
  Task<Result<Response>> access_hedged(pb::Access request);
  Task<Result<Response>> read_around(pb::Access request);
  const pb::FileState& state_of(FileId file) const {
    return later_of(locator_.map().file(file), heard_.at(raw(file)));
  }
  // False if the answer is only that the bucket is closed.
  bool adjust_image(FileId file, BucketId first, const pb::Accessed& accessed);
  Task<Status> traverse(FileId file, pb::Access request, const SlowVisitor& visit);
  Task<Status> descend(ScanTarget target, pb::Access request, const SlowVisitor& visit);

  Runtime& runtime_;
  Caller caller_;
  Locator locator_;
  Hedger hedger_;
  VoucherCollector vouchers_{runtime_, caller_, locator_};
  bool accepts_vouchers_ = false;
  std::optional<KeyClaim> key_ = caller_.keyring().claim();
  uint64_t id_ = 0;
  uint64_t as_of_ = 0;
  std::optional<uint64_t> barrier_;  // from its first request on
  bool background_ = false;
  std::optional<Duration> timeout_;
  struct Image {
    uint64_t step_id = 0;
    uint32_t buckets = 0;
  };
  std::array<Image, kFileCount> images_{};
  // From closed buckets, which may be ahead of every map.
  std::array<pb::FileState, kFileCount> heard_;
  // Nodes that did not answer this client, with another node that has reached each for it.
  struct Detour {
    Time until;
    NodeId via{};
  };
  std::map<NodeId, Detour> cut_off_;
  bool known_full_ = false;
  uint64_t failures_ = 0;
  uint64_t sequence_ = 0;
  uint64_t stripe_number_ = runtime_.random();
  std::vector<uint32_t> free_slots_;
  // By file, hash and slot, the sequence number of each such write.
  std::map<std::tuple<FileId, uint64_t, uint32_t>, uint64_t> abandoned_;
  Signal slot_freed_;
};

}  // namespace lhrs
