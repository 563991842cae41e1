#include <spdlog/sinks/stdout_sinks.h>
#include <spdlog/spdlog.h>

#include <csignal>

#include "common/command/options.h"
#include "server/daemon/daemon.h"

namespace lhrs {
namespace {

CLI::App& add_daemon(CLI::App& program, const std::string& name, const std::string& summary,
                     const std::string& example, DaemonOptions& options) {
  CLI::App& command = *program.add_subcommand(name, summary)->footer("Example:\n  " + example);
  command.add_option("--dir", options.dir, "Its folder; made if missing")
      ->type_name("DIR")
      ->required();
  command.add_option("--secret-file", options.secret_file, "The volume's secret")
      ->type_name("FILE")
      ->required();
  command.add_option("--listen", options.listen, "Where to listen; port 0 is any (127.0.0.1:0)")
      ->type_name("HOST:PORT");
  return command;
}

int run(int argc, char** argv) {
  DaemonOptions options;
  options.arguments = argv;
  CLI::App program("The daemons of an lhrsfs volume. They run in the foreground.", "lhrsd");
  CLI::App& node = add_daemon(program, "node", "Store data and parity buckets",
                              "lhrsd node --dir /srv/node --secret-file secret --coordinator "
                              "10.0.0.1:7300 --listen 10.0.0.2:7301",
                              options);
  node.add_option("--coordinator", options.coordinators, "All coordinators")
      ->type_name("HOST:PORT,...")
      ->required();
  node.add_option("--advertise", options.advertise, "The name under which others reach it")
      ->type_name("HOST");
  node.add_option("--domain", options.domain, "Its failure domain (the host name)")
      ->type_name("LABEL");
  node.add_option("--id", options.id, "For an empty folder: the node to be, or to replace")
      ->type_name("N");
  CLI::App& coordinator = add_daemon(program, "coordinator", "Place, split and rebuild buckets",
                                     "lhrsd coordinator --dir /srv/coordinator --secret-file "
                                     "secret --listen 10.0.0.1:7300 --create --parity 2",
                                     options);
  coordinator.add_flag("--create", options.create,
                       "Without stored state, make a new volume in place of asking the nodes");
  coordinator
      .add_option("--nodes", options.first_nodes,
                  "How many nodes a new volume waits for (as many as one group needs)")
      ->type_name("N");
  coordinator
      .add_option("--etcd", options.etcd,
                  "Keep the state in etcd, and share it with other coordinators")
      ->type_name("HOST:PORT,...");
  add_settings(coordinator, options.settings);
  if (const auto code = parse_command_line(program, argc, argv)) return *code;

  spdlog::set_default_logger(spdlog::stderr_logger_mt("lhrsd"));
  std::signal(SIGPIPE, SIG_IGN);
  tune_allocator();
  const Status ended = node.parsed() ? run_node(options) : run_coordinator(options);
  return ended ? 0 : report_failure("lhrsd", ended.error());
}

}  // namespace
}  // namespace lhrs

int main(int argc, char** argv) try {
  return lhrs::run(argc, argv);
} catch (const std::exception& error) {
  return lhrs::report_failure("lhrsd", lhrs::invalid(error.what()));
}
