#include <sys/prctl.h>
#include <sys/stat.h>

#include <CLI/CLI.hpp>
#include <csignal>

#include "common/command/options.h"
#include "common/command/program.h"
#include "server/daemon/daemon.h"

namespace lhrs {
namespace {

int run(int argc, char** argv) {
  DaemonOptions options;
  options.arguments = argv;
  CLI::App program("The daemons of an lhrsfs volume. They run in the foreground.", "lhrsd");
  CLI::App& node = add_node_command(program, options);
  CLI::App& coordinator = add_coordinator_command(program, options);
  if (const auto code = parse_command_line(program, argc, argv)) return *code;
  if (const Status complete = complete_options(node.parsed() ? node : coordinator, options);
      !complete) {
    return report_failure("lhrsd", complete.error(), kExitUsage);
  }

  // A daemon that has started itself again would be listed as "exe".
  prctl(PR_SET_NAME, "lhrsd");
  umask(S_IRWXG | S_IRWXO);
  std::signal(SIGPIPE, SIG_IGN);
  raise_file_limit();
  Status ended = start_logging(options.log_file);
  if (ended) ended = node.parsed() ? run_node(options) : run_coordinator(options);
  return ended ? 0 : report_failure("lhrsd", ended.error());
}

}  // namespace
}  // namespace lhrs

int main(int argc, char** argv) try {
  return lhrs::run(argc, argv);
} catch (const std::exception& error) {
  return lhrs::report_failure("lhrsd", lhrs::invalid(error.what()));
}
