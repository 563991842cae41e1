#pragma once

#include "common/base/result.h"
#include "common/runtime/disk.h"
#include "proto/cluster.pb.h"

namespace lhrs {

// Where the coordinator keeps the map, and what decides which coordinator leads.
class StateStore {
 public:
  virtual ~StateStore() = default;

  // Waits until this coordinator leads, and returns all that was saved.
  virtual Task<Result<pb::MapUpdate>> lead() = 0;
  // Atomic and durable. After a failure the coordinator no longer leads.
  virtual Task<Status> save(pb::MapUpdate update) = 0;
  // False from some time before another coordinator can lead.
  virtual bool leading() const = 0;
  // After the last term, so that another coordinator need not wait to lead.
  virtual Task<> resign() { co_return; }
};

inline constexpr std::string_view kVolumeKey = "volume";
inline constexpr std::string_view kNodeListKey = "roll";
// The entries of an update: the volume, the list of nodes, and one for each view.
std::vector<std::pair<std::string, std::string>> entries_of(const pb::MapUpdate& update);
[[nodiscard]] bool add_entry(pb::MapUpdate& update, std::string_view key, std::string_view value);

pb::MapUpdate state_of_a_new_volume(const pb::Settings& settings, uint64_t id);

// For a single coordinator.
std::unique_ptr<StateStore> make_disk_state_store(Disk& disk);

}  // namespace lhrs
