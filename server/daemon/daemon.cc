#include "server/daemon/daemon.h"

#include <spdlog/spdlog.h>
#include <systemd/sd-daemon.h>

#include "common/addressing/settings.h"
#include "common/base/format.h"
#include "common/command/program.h"
#include "common/command/secret_file.h"
#include "common/command/words.h"
#include "common/runtime/real/address.h"
#include "server/coordinator/coordinator.h"
#include "server/daemon/etcd_store.h"
#include "server/daemon/folder.h"
#include "server/daemon/own_disk.h"
#include "server/disk/rocks_disk.h"
#include "server/monitor/daemon_metrics.h"
#include "server/monitor/status_page.h"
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
  info.set_format(kFormat);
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
  // Not by its path, where a package upgrade may have put another file, or none.
  if (again) execv("/proc/self/exe", options.arguments);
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

Status check_reachable(const DaemonOptions& options, const std::vector<std::string>& coordinators) {
  if (!options.advertise.empty()) return Ok{};
  const auto is_remote = [](const std::string& address) {
    return reach_of(address) == Reach::kNetwork;
  };
  const Reach own = reach_of(options.listen);
  if (own == Reach::kAny)
    return invalid("others cannot reach " + quote(options.listen) +
                   "; name this machine with --advertise");
  if (own != Reach::kLoopback || std::ranges::none_of(coordinators, is_remote)) return Ok{};
  return invalid(quote(options.listen) +
                 " is on loopback, where the other machines cannot reach it; give --listen an "
                 "address of this machine");
}

Result<Keyring> read_keyring(const DaemonOptions& options) {
  LET(std::vector<std::string> secrets, read_secrets(options.secret_file));
  if (std::ranges::any_of(secrets,
                          [](const std::string& line) { return line.starts_with(kKeyPrefix); }))
    return invalid(quote(options.secret_file) +
                   " holds a client's key; a daemon needs the volume's secret");
  return Keyring(std::move(secrets), options.tls);
}

Task<> follow_secrets(RealRuntime& runtime, const DaemonOptions& options, const Folder& folder,
                      Keyring keyring) {
  return follow_secret_file(runtime, options.secret_file, keyring, [&folder, keyring] {
    if (const Status noted = folder.note_secrets(keyring); !noted)
      spdlog::error("the folder still needs the old secret at the next start: {}",
                    noted.error().message);
  });
}

// Null if it is off. Otherwise its address goes into `info`.
Result<std::unique_ptr<HttpServer>> serve_http(RealRuntime& runtime, const DaemonOptions& options,
                                               pb::NodeInfo& info, HttpServer::Routes routes) {
  if (options.http.empty()) return std::unique_ptr<HttpServer>();
  LET(auto server, HttpServer::listen(runtime, options.http, "--http", std::move(routes)));
  info.set_http(server->address());
  return server;
}

Task<> log_health(Runtime& runtime, const Coordinator& coordinator) {
  for (auto logged = pb::VolumeStatus::OK;; co_await runtime.sleep(1s)) {
    const auto status = coordinator.status();
    // A group that is between two epochs says nothing yet.
    if (!status || !status->serving() ||
        std::exchange(logged, status->health()) == status->health())
      continue;
    spdlog::log(logged == pb::VolumeStatus::OK ? spdlog::level::info : spdlog::level::warn,
                "the volume is {}, and tolerates {}", health_of(*status),
                counted(status->tolerates(), "failure"));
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
  LET(const Keyring keyring, read_keyring(options));
  LET(node_options.coordinators, parse_addresses(options.coordinators));
  TRY(check_reachable(options, node_options.coordinators));
  await_own_disk(options.dir);
  LET(const Folder folder, Folder::claim(options.dir, "node", keyring));
  node_options.keyring = keyring;
  node_options.info = describe_self(options, folder);
  node_options.advertised_host = options.advertise;
  node_options.on_listening = [] { sd_notify(0, "READY=1"); };

  RealRuntime runtime;
  LET(const auto http,
      serve_http(runtime, options, node_options.info,
                 {{"/metrics", [&](auto) { return node_metrics(runtime.meters()); }}}));
  const auto disk =
      guarded(folder, options, [&] { return open_rocks_disk(runtime, folder.path()); });
  Node node(runtime, *disk, std::move(node_options));
  Scope beside;
  beside.spawn(follow_secrets(runtime, options, folder, keyring));
  return guarded(folder, options, [&] {
    const Status ended = runtime.run(until_terminated(runtime, folder, node.run()));
    sd_notify(0, "STOPPING=1");
    if (ended) runtime.run_task(node.hand_over());
    // Only a node that has never joined ends so.
    if (ended.is(Code::kDenied)) std::ignore = folder.disown();
    // A thread that waits for the disk would keep the process from ending.
    if (!runtime.run(node.close()))
      _exit(report_failure("lhrsd", invalid("the disk hangs; check it")));
    return ended;
  });
}

Status run_coordinator(const DaemonOptions& options) {
  LET(const Keyring keyring, read_keyring(options));
  if (!options.create && !settings_flags(options.settings).empty()) {
    return invalid("settings need --create; those of a volume that exists change with lhrsfs tune");
  }
  TRY(with_changes(default_settings(), options.settings));
  EtcdAccess etcd;
  if (!options.etcd.empty()) {
    LET(etcd.addresses, parse_addresses(options.etcd));
  }
  LET(etcd.tls, make_etcd_tls(options.etcd_tls));
  if (etcd.tls && etcd.addresses.empty()) return invalid("--etcd-ca is for --etcd; give that too");
  await_own_disk(options.dir);
  LET(const Folder folder, Folder::claim(options.dir, "coordinator", keyring));

  RealRuntime runtime;
  std::unique_ptr<Coordinator> coordinator;
  const auto page = [&](std::string_view query) {
    return status_page(coordinator->status(), coordinator->groups(), query != "paused");
  };
  const auto metrics = [&](auto) {
    return coordinator_metrics(runtime.meters(), coordinator->status());
  };
  pb::NodeInfo info = describe_self(options, folder);
  LET(const auto http, serve_http(runtime, options, info, {{"/", page}, {"/metrics", metrics}}));
  const auto disk =
      guarded(folder, options, [&] { return open_rocks_disk(runtime, folder.path()); });
  const auto store = etcd.addresses.empty()
                         ? make_disk_state_store(*disk)
                         : make_etcd_state_store(runtime, etcd, options.etcd_name, keyring);
  coordinator = std::make_unique<Coordinator>(
      runtime, *store,
      CoordinatorOptions{info, keyring, options.create && !folder.was_set_aside(),
                         options.first_nodes, options.settings});
  const Finally end([&] { coordinator.reset(); });
  TRY(coordinator->listen());
  spdlog::info("listening on {}", coordinator->address());
  sd_notify(0, "READY=1");
  Scope beside;
  beside.spawn(follow_secrets(runtime, options, folder, keyring));
  beside.spawn(log_health(runtime, *coordinator));
  return guarded(folder, options, [&] {
    const Status ended = runtime.run(
        until_terminated(runtime, folder, keep_leading(*coordinator, !etcd.addresses.empty())));
    sd_notify(0, "STOPPING=1");
    runtime.run_task(store->resign());
    return ended;
  });
}

}  // namespace lhrs
