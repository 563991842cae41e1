#include "server/daemon/options.h"

#include <CLI/CLI.hpp>

#include "common/command/options.h"
#include "common/command/secret_file.h"
#include "common/command/settings_file.h"
#include "common/runtime/real/address.h"

namespace lhrs {
namespace {

Result<std::string> one_address(std::string_view text) {
  TRY(split_address(text));
  return std::string(text);
}

Result<std::string> address_or_off(std::string_view text) {
  return text == "off" ? std::string() : one_address(text);
}

Result<std::string> address_list(std::string_view text) {
  TRY(parse_addresses(text));
  return std::string(text);
}

Result<std::string> plain_name(std::string_view text) {
  if (!text.empty() && std::ranges::all_of(text, [](unsigned char letter) {
        return std::isalnum(letter) != 0 || letter == '-';
      }))
    return std::string(text);
  return invalid(quote(text) + " is not a name; use letters, digits and dashes");
}

CLI::App& add_daemon(CLI::App& program, const std::string& name, const std::string& summary,
                     const std::string& example, DaemonOptions& options) {
  CLI::App& command = *program.add_subcommand(name, summary)->footer("Example:\n  " + example);
  command
      .add_option("--config", options.config,
                  "A TOML file with these flags as its keys; a flag wins")
      ->type_name("FILE")
      ->configurable(false);
  command.add_option("--dir", options.dir, "Its folder; made if missing (required)")
      ->type_name("DIR");
  options.secret_file = kUsualSecretFile;
  command
      .add_option("--secret-file", options.secret_file,
                  "The volume's secret (" + options.secret_file + ")")
      ->type_name("FILE");
  add_text(command, "--listen", one_address, options.listen,
           "Where to listen; port 0 is any (127.0.0.1:0)")
      ->type_name("HOST:PORT");
  add_text(command, "--http", address_or_off, options.http,
           "Where to serve metrics, and a coordinator's status page (127.0.0.1:0)")
      ->type_name("HOST:PORT|off");
  add_tls(command, options.tls);
  command
      .add_option("--log-file", options.log_file,
                  "Log to this file, and rotate it (standard error)")
      ->type_name("FILE");
  return command;
}

}  // namespace

CLI::App& add_node_command(CLI::App& program, DaemonOptions& options) {
  CLI::App& node = add_daemon(
      program, "node", "Store data and parity buckets",
      "lhrsd node --dir /srv/node --coordinator 10.0.0.1:7300 --listen 10.0.0.2:7301", options);
  add_text(node, "--coordinator", address_list, options.coordinators, "All coordinators (required)")
      ->type_name("HOST:PORT,...");
  add_text(node, "--advertise", parse_host, options.advertise,
           "The name under which others reach it")
      ->type_name("HOST");
  node.add_option("--domain", options.domain, "Its failure domain (the host name)")
      ->type_name("LABEL");
  add_count(node, "--id", options.id, "For an empty folder: the node to be, or to replace");
  return node;
}

CLI::App& add_coordinator_command(CLI::App& program, DaemonOptions& options) {
  CLI::App& coordinator = add_daemon(
      program, "coordinator", "Place, split and rebuild buckets",
      "lhrsd coordinator --dir /srv/coordinator --listen 10.0.0.1:7300 --create --parity 2",
      options);
  coordinator.add_flag("--create", options.create,
                       "Make a new volume, unless it or a node has one already");
  add_count(coordinator, "--nodes", options.first_nodes,
            "How many nodes a new volume waits for (as many as one group needs)");
  add_text(coordinator, "--etcd", address_list, options.etcd,
           "Keep the state in etcd, and share it with other coordinators")
      ->type_name("HOST:PORT,...");
  add_text(coordinator, "--etcd-name", plain_name, options.etcd_name,
           "Tells apart the volumes that share one etcd (volume)")
      ->type_name("NAME");
  coordinator
      .add_option("--etcd-ca", options.etcd_tls.authority,
                  "Call etcd over TLS, and trust this authority")
      ->type_name("FILE");
  coordinator
      .add_option("--etcd-cert", options.etcd_tls.certificate,
                  "The client certificate to show to etcd")
      ->type_name("FILE");
  coordinator.add_option("--etcd-key", options.etcd_tls.key, "That certificate's key")
      ->type_name("FILE");
  add_settings(coordinator, options.settings);
  return coordinator;
}

Status complete_options(CLI::App& command, const DaemonOptions& options) {
  if (!options.config.empty()) {
    const auto toml = read_whole_file(options.config);
    if (!toml)
      return invalid(toml.error().message + "; give --config a file that this user can read");
    TRY(apply_settings(command, *toml, options.config));
  }
  const auto missing = [](const std::string& name) {
    return invalid("--" + name + " is missing; give it, or set " + name +
                   " in the file of --config");
  };
  if (options.dir.empty()) return missing("dir");
  if (command.get_name() == "node" && options.coordinators.empty()) return missing("coordinator");
  return Ok{};
}

}  // namespace lhrs
