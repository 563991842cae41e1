#pragma once

#include "fs/metadata/layout.h"

namespace lhrs {

// The writes of one mount that the nodes have acknowledged, until they are known to be on disk or
// to have been undone by a power cut. It outlasts descriptors, since a program may write through
// one and sync through the next.
class UnsyncedWrites {
 public:
  // When a request was sent.
  struct Moment {
    uint64_t tick = 0;
    uint64_t failures = 0;
  };
  // What one descriptor has been told.
  struct Watch {
    InodeId id{};
    uint64_t opened = 0;
    uint64_t told = 0;
  };
  enum class Part : uint8_t { kContent, kRest };

  explicit UnsyncedWrites(Client& client) : client_(client) {}

  Moment moment() { return {++ticks_, client_.failures()}; }
  void add(FileId file, const LogEpoch& log, LogMark mark, InodeId id, Part part, Moment sent);
  // The bucket has answered a sync.
  void settle(FileId file, BucketId bucket, const Rollbacks& rollbacks, Moment sent);

  // These succeed also if writes prove to be undone.
  Task<Status> sync(InodeId id);
  Task<Status> sync(FileId file, std::optional<InodeId> id = std::nullopt);
  Task<Status> sync_all(bool background = false);

  // A change that was never sent counts as one that was undone.
  void note_dropped(InodeId id, Part part) { note_loss({id, part}, {{}, ++ticks_}); }

  // Buffered writes could not be stored. Many programs ignore what `close` says, so
  // `report_content` fails until a sync has told of it, or the file is emptied.
  void note_given_up(InodeId id) { given_up_.insert(id); }
  void forget_given_up(InodeId id) { given_up_.erase(id); }

  // A descriptor inherits a loss that nobody has been told of.
  Watch watch(InodeId id);
  // Fails once for each loss.
  Status report(Watch& watch);
  // Fails if content was lost and nobody has been told.
  Status report_content(InodeId id);
  // Fails if writes since the descriptor was opened are lost, which does not count as telling.
  // It syncs only after a bucket has failed to answer.
  Task<Status> check(Watch watch);

  std::function<void(InodeId)> on_undone;

 private:
  using Place = std::pair<FileId, BucketId>;
  struct Subject {
    InodeId id{};
    Part part{};
    LogEpoch log;
    auto operator<=>(const Subject&) const = default;
  };
  struct Write {
    LogMark mark;
    uint64_t added = 0;     // the tick of the last one
    uint64_t failures = 0;  // before the first one
  };
  using Writes = std::map<Subject, Write>;
  struct Loss {
    uint64_t added = 0;
    uint64_t found = 0;
    bool untold = false;
    bool content_untold = false;
  };

  static auto writes_of(const Writes& writes, InodeId id);
  Task<Status> sync_where(std::function<bool(FileId, const Writes&)> wanted, bool background);
  Task<Status> sync_bucket(Place place, bool background);
  void note_loss(const Subject& subject, const Write& write);
  Task<> keep_settling();

  Client& client_;
  uint64_t ticks_ = 0;
  std::map<Place, Writes> writes_;
  std::map<InodeId, Loss> losses_;
  std::set<InodeId> given_up_;
  Scope settler_;
};

// Whichever mount has changed them.
inline Task<Status> sync_all_names(Client& client) {
  pb::Access request;
  request.mutable_sync();
  return client.broadcast(FileId::kNames, std::move(request));
}

}  // namespace lhrs
