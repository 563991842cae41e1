#pragma once

#include "common/base/ids.h"
#include "common/rpc/server.h"
#include "server/coordinator/state_store.h"
#include "server/coordinator/status/group_picture.h"

namespace lhrs {

struct CoordinatorOptions {
  pb::NodeInfo info;  // the address is where to listen
  Keyring keyring;
  // Without stored state: make a volume, unless a node that holds one joins first.
  bool create = false;
  // A new volume waits for so many nodes, so that its first buckets spread over all of them.
  uint32_t first_nodes = 0;
  pb::Settings settings;  // of a new volume; fields that are zero take their defaults
};

// `lhrsd coordinator`: decides where buckets live and when they split. It is off the data path.
class Coordinator {
 public:
  Coordinator(Runtime& runtime, StateStore& store, CoordinatorOptions options);
  ~Coordinator();

  Status listen();
  std::string address() const { return server_.address(); }
  // Waits to lead, leads for one term, and says why that ended.
  Task<Error> lead();

  // An error says why this coordinator cannot tell.
  Result<pb::VolumeStatus> status() const;
  // Empty if there is no status.
  std::vector<GroupPicture> groups() const;

 private:
  struct Leadership;

  Task<Result<pb::MapUpdate>> first_state();
  Task<Error> lead_from(pb::MapUpdate saved);
  Task<pb::MapUpdate> gather_from_nodes();
  Task<> make_files();
  Status admit_key(const Call& call) const;
  void handle(Call call);
  Status check_leads() const;
  Status check_informed() const;
  Task<Result<Response>> serve(pb::Request request);
  // The requests that are answered with the volume.
  Task<Status> administer(pb::Request request);
  Task<Status> tune(pb::Settings changes);
  Task<Status> drain(NodeId id);
  Task<Status> make_file(uint32_t number);

  Runtime& runtime_;
  StateStore& store_;
  CoordinatorOptions options_;
  Caller caller_;
  Server server_;
  std::optional<std::map<uint32_t, pb::Register>> gathered_;
  std::unique_ptr<Leadership> term_;
};

}  // namespace lhrs
