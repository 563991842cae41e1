#include "server/coordinator/state_store.h"

#include <fmt/format.h>

#include "common/base/format.h"

namespace lhrs {
namespace {

class DiskStateStore final : public StateStore {
 public:
  explicit DiskStateStore(Disk& disk) : disk_(disk) {}

  Task<Result<pb::MapUpdate>> lead() override {
    pb::MapUpdate state;
    disk_.scan(kNodeListKey, prefix_end(std::string(kVolumeKey)),
               [&](std::string_view key, std::string_view value) {
                 if (add_entry(state, key, value)) return true;
                 throw DiskFailure(DiskFailure::Kind::kCorrupt, "unreadable entry");
               });
    co_return state;
  }

  Task<Status> save(pb::MapUpdate update) override {
    WriteBatch batch;
    for (const auto& [key, value] : entries_of(update)) {
      batch.put(key, Bytes::copy_of(value));
    }
    disk_.write(batch);
    co_await disk_.sync_index();
    co_await disk_.compact_index();
    co_return Ok{};
  }

  bool leading() const override { return true; }

 private:
  Disk& disk_;
};

}  // namespace

std::vector<std::pair<std::string, std::string>> entries_of(const pb::MapUpdate& update) {
  std::vector<std::pair<std::string, std::string>> entries;
  entries.emplace_back(kVolumeKey, update.volume().SerializeAsString());
  if (update.has_node_list())
    entries.emplace_back(kNodeListKey, update.node_list().SerializeAsString());
  for (const pb::View& view : update.views()) {
    entries.emplace_back(fmt::format("view/{}/{}/{}", view.group().file(), view.group().size(),
                                     view.group().number()),
                         view.SerializeAsString());
  }
  return entries;
}

bool add_entry(pb::MapUpdate& update, std::string_view key, std::string_view value) {
  if (key == kNodeListKey) return parse(value, *update.mutable_node_list());
  return key == kVolumeKey ? parse(value, *update.mutable_volume())
                           : parse(value, *update.add_views());
}

pb::MapUpdate state_of_a_new_volume(const pb::Settings& settings, uint64_t id) {
  pb::MapUpdate state;
  *state.mutable_volume()->mutable_settings() = settings;
  state.mutable_volume()->set_id(id);
  state.mutable_volume()->set_version(1);
  state.mutable_volume()->set_node_format(kFormat);
  state.mutable_volume()->set_client_format(kFormat);
  state.mutable_volume()->set_format(kFormat);
  return state;
}

std::unique_ptr<StateStore> make_disk_state_store(Disk& disk) {
  return std::make_unique<DiskStateStore>(disk);
}

}  // namespace lhrs
