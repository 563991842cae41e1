#include "server/daemon/daemon.h"

#include <spdlog/spdlog.h>

#include "common/addressing/settings.h"
#include "common/command/program.h"
#include "common/rpc/handshake.h"
#include "common/runtime/real/address.h"
#include "server/coordinator/coordinator.h"
#include "server/daemon/etcd_store.h"
#include "server/daemon/folder.h"
#include "server/disk/rocks_disk.h"
#include "server/node/node.h"

namespace lhrs {
namespace {

pb::NodeInfo describe_self(const DaemonOptions& options, const Folder& folder) {
  pb::NodeInfo info;
  info.set_id(options.id);
  info.set_address(options.listen);
  info.set_host(host_name());
  info.set_domain(options.domain.empty() ? info.host() : options.domain);
  info.set_dir(folder.path());
  info.set_pid(getpid());
  return info;
}

// Nothing that the process holds can be trusted any more, so it starts afresh or ends.
[[noreturn]] void escape(const DiskFailure& failure, const Folder& folder,
                         const DaemonOptions& options) {
  spdlog::error("the disk has failed: {}", failure.what());
  bool again = false;
  if (failure.kind() == DiskFailure::Kind::kCorrupt && folder.exists()) {
    // A disk that spoils a new index at once would keep the process in a loop.
    std::error_code error;
    const auto last = std::filesystem::last_write_time(folder.path() / "damaged", error);
    again =
        (error || std::filesystem::file_time_type::clock::now() - last > 10s) && folder.set_aside();
    if (again)
      spdlog::warn("moved the data to {}; starting empty, to be rebuilt",
                   quote((folder.path() / "damaged").string()));
  } else if (failure.kind() == DiskFailure::Kind::kFull) {
    again = folder.release_ballast();
  }
  if (again) execv(std::filesystem::read_symlink("/proc/self/exe").c_str(), options.arguments);
  _exit(report_failure(
      "lhrsd", invalid(fmt::format(
                   "the disk of {} has failed or is full; mend that, then start the daemon again",
                   quote(folder.path().string())))));
}

Task<Status> until_terminated(RealRuntime& runtime, const Folder& folder, Task<Status> work) {
  const auto vanished = [&]() -> Task<Status> {
    while (folder.exists()) co_await runtime.sleep(1s);
    co_return invalid(quote(folder.path().string()) +
                      " is gone; start the daemon again to make it anew");
  };
  std::vector<Task<Status>> endings;
  endings.push_back(runtime.termination());
  endings.push_back(vanished());
  endings.push_back(std::move(work));
  co_return co_await first_of(runtime, std::move(endings));
}

template <class Body>
auto guarded(const Folder& folder, const DaemonOptions& options, Body body) {
  try {
    return body();
  } catch (const DiskFailure& failure) {
    escape(failure, folder, options);
  }
}

Task<Status> keep_leading(Coordinator& coordinator, bool elected) {
  for (;;) {
    const Error reason = co_await coordinator.lead();
    if (!elected || reason.code == Code::kInvalid) co_return reason;
    spdlog::warn("no longer leading: {}", reason.message);
  }
}

}  // namespace

Status run_node(const DaemonOptions& options) {
  NodeOptions node_options;
  LET(node_options.secret, read_secret(options.secret_file));
  LET(node_options.coordinators, parse_addresses(options.coordinators));
  LET(const HostPort local, split_address(options.listen));
  if ((local.host == "0.0.0.0" || local.host == "::") && options.advertise.empty()) {
    return invalid("others cannot reach " + quote(options.listen) +
                   "; name this machine with --advertise");
  }
  LET(const Folder folder, Folder::claim(options.dir, "node", node_options.secret));
  node_options.info = describe_self(options, folder);
  node_options.advertised_host = options.advertise;
  node_options.on_joined = [](NodeId id) { spdlog::info("serving as node {}", raw(id)); };
  RealRuntime runtime;
  const auto disk =
      guarded(folder, options, [&] { return open_rocks_disk(runtime, folder.path()); });
  Node node(runtime, *disk, std::move(node_options));
  return guarded(folder, options, [&] {
    const Status ended = runtime.run(until_terminated(runtime, folder, node.run()));
    runtime.run_task(node.sync());
    return ended;
  });
}

Status run_coordinator(const DaemonOptions& options) {
  LET(const std::string secret, read_secret(options.secret_file));
  if (!options.create && !settings_flags(options.settings).empty()) {
    return invalid("settings need --create; those of a volume that exists change with lhrsfs tune");
  }
  TRY(with_changes(default_settings(), options.settings));
  std::vector<std::string> etcd;
  if (!options.etcd.empty()) {
    LET(etcd, parse_addresses(options.etcd));
  }
  LET(const Folder folder, Folder::claim(options.dir, "coordinator", secret));
  RealRuntime runtime;
  const auto disk =
      guarded(folder, options, [&] { return open_rocks_disk(runtime, folder.path()); });
  const std::string prefix = "lhrsfs/1/" + to_hex(keyed_hash(secret, "etcd").substr(0, 8)) + "/";
  const auto store =
      etcd.empty() ? make_disk_state_store(*disk) : make_etcd_state_store(runtime, etcd, prefix);
  Coordinator coordinator(
      runtime, *store,
      {describe_self(options, folder), secret, options.create && !folder.was_set_aside(),
       options.first_nodes, options.settings});
  TRY(coordinator.listen());
  spdlog::info("listening on {}", coordinator.address());
  return guarded(folder, options, [&] {
    return runtime.run(until_terminated(runtime, folder, keep_leading(coordinator, !etcd.empty())));
  });
}

}  // namespace lhrs
