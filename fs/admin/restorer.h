#pragma once

#include "fs/admin/snapshots.h"

namespace lhrs {

// Replaces the records of a volume, wholly or not at all. The coordinator shuts out all other
// writers meanwhile, and undoes the work if this process fails or dies.
class Restorer {
 public:
  explicit Restorer(Client& client)
      : client_(client), runtime_(client.runtime()), room_(runtime_) {}

  // `work` may call the methods below. With a snapshot, the result becomes that one.
  Task<Status> run(std::function<Task<Status>()> work, std::optional<pb::Snapshot> result = {});

  // The era of a snapshot of the volume as it was.
  uint64_t before() const { return before_; }
  // Returns once the write is under way. No record may come twice between two flushes.
  Task<Status> put(FileId file, Record record);
  Task<Status> flush();
  // Takes the volume from where it was to that snapshot, or with 0 to nothing.
  Task<Status> go_back_to(uint64_t era);

  // If it ends before the work, that is undone.
  std::function<Task<Status>()> interruption;
  // Told of the bytes of each record.
  std::function<void(uint64_t)> on_progress;

 private:
  struct Batch {
    pb::Write write;
    Parts parts;
  };
  using Place = std::pair<FileId, uint64_t>;

  Task<Status> ask(pb::RestoreStep::Step step, std::optional<pb::Snapshot> result = {});
  Task<Status> keep_renewing();
  Task<Result<bool>> is_needed(FileId file, const Record& record);
  Task<Status> start_writing(Place place);
  Task<> write(Place place, Batch batch);

  Client& client_;
  Runtime& runtime_;
  uint64_t id_ = runtime_.random() | 1;
  uint64_t before_ = 0;
  std::map<Place, Batch> batches_;
  size_t under_way_ = 0;
  Status written_ = Ok{};
  Signal room_;
  Scope writes_;
};

// Refuses while a mount that can write is alive. It waits for those that are ending, or dead.
Task<Status> await_no_writers(Client& client);

Task<Status> roll_back(Restorer& restorer, const pb::Snapshot& snapshot);

}  // namespace lhrs
