#pragma once

#include "server/node/disk_watch.h"
#include "server/node/dropped_writes.h"
#include "server/node/member_reporter.h"

namespace lhrs {

struct NodeOptions {
  pb::NodeInfo info;  // the id is a wish, and the address is where to listen
  std::string advertised_host;
  std::vector<std::string> coordinators;
  Keyring keyring;
  // Called when the node has read its disk, and listens.
  std::function<void()> on_listening;
};

// `lhrsd node`: holds members of many groups, and routes requests to them.
class Node {
 public:
  Node(Runtime& runtime, Disk& disk, NodeOptions options);
  ~Node();

  // Serves until the volume refuses this node, or has drained it.
  Task<Status> run();
  // Has its groups go on without it, so that stopping it then stalls nobody. It gives up after a
  // moment if there is no coordinator, or if they need it.
  Task<> hand_over();
  // Ends all work, and leaves on disk that it did so in good order. False if the disk hangs.
  Task<bool> close();
  const Members& members() const { return members_; }

 private:
  Term term() const { return Term{record_.term()}; }
  void load();
  NodeStore& open_store();
  void save(const pb::NodeList* node_list = nullptr);
  Task<Status> join(std::string coordinator, Time deadline = kNever);
  void note_absence(const Error& reason);
  void learn(const pb::MapUpdate& update);
  Task<> store_map(uint64_t version);
  Task<Result<Response>> serve_dropped_writes(pb::DroppedWrites request);

  void handle(Call call);
  void serve_member(Call call);
  Member& make_member(const pb::Group& group, Position position);
  void drop_member(GroupId group);
  Result<Response> poll(const pb::Poll& request);
  pb::Report report(NodeStore& store);

  // access.cc
  Status admit_key(Call& call) const;
  void access(Call call);
  Task<> serve_access(Bucket& bucket, Call call);
  Task<> pass_on(Call call, std::optional<uint32_t> own_level);

  Runtime& runtime_;
  Disk& disk_;
  NodeOptions options_;
  pb::NodeRecord record_;
  ClusterMap map_;
  Tables tables_;
  DroppedWriteList dropped_writes_{tables_};
  Caller caller_;
  Client client_;
  NodeContext context_;
  Server server_;
  std::optional<NodeStore> store_;
  Members members_;
  MemberReporter reporter_{members_, context_.active_members};
  uint64_t boot_;
  Term joined_term_{};
  uint64_t stored_version_ = 0;
  Time polled_at_;
  std::string coordinator_;  // that it has last joined
  Time started_at_ = runtime_.now();
  bool missed_ = false;  // the log says that no coordinator answers
  bool stopping_ = false;
  bool closed_ = false;
  DiskWatch disk_watch_{runtime_, [this] { save(); }};
  Signal vouched_{runtime_};
  Scope tasks_;
};

}  // namespace lhrs
