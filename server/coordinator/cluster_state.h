#pragma once

#include "common/addressing/cluster_map.h"
#include "common/runtime/concurrency.h"
#include "server/coordinator/state_store.h"

namespace lhrs {

// The map during one coordinator's term. Nobody sees a change before it is saved.
class ClusterState {
 public:
  using VolumeChange = std::function<void(pb::Volume&)>;
  using NodeListChange = std::function<void(pb::NodeList&)>;

  ClusterState(Runtime& runtime, StateStore& store, const pb::MapUpdate& saved, Term term)
      : runtime_(runtime), store_(store), term_(term), lock_(runtime), changed_(runtime) {
    map_.apply(saved);
  }

  const ClusterMap& map() const { return map_; }
  Term term() const { return term_; }
  Epoch next_epoch();
  // Drawn like an epoch, so that a later step has a higher id whoever leads.
  uint64_t next_step_id() { return raw(next_epoch()); }
  Signal& changed() { return changed_; }

  // A view older than the known one is left out. If saving fails, the term is over, and the call
  // never returns.
  Task<> commit(std::vector<pb::View> views, VolumeChange change = {},
                NodeListChange change_nodes = {});
  // The same, in one save with all others that are waiting. A group has one such call at a time.
  Task<> commit_view(pb::View view);
  bool hangs() const { return saving_since_ < runtime_.now() - runtime_.limits().disk_hangs_after; }
  void depose(Error reason);
  // Why the term is over, if it is.
  std::optional<Error> deposed() const;

 private:
  // The caller holds the lock.
  Task<> save(std::vector<pb::View> views, VolumeChange change, NodeListChange change_nodes);

  Runtime& runtime_;
  StateStore& store_;
  Term term_;
  ClusterMap map_;
  uint64_t epochs_ = 0;
  uint64_t versions_ = 0;
  std::vector<pb::View> waiting_;  // of `commit_view`
  uint64_t views_saved_ = 0;       // likewise
  std::optional<Error> deposed_;
  Time saving_since_ = kNever;
  Lock lock_;
  Signal changed_;
};

}  // namespace lhrs
