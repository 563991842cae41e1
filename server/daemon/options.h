#pragma once

#include <string>

#include "common/base/keyring.h"
#include "common/base/result.h"
#include "proto/cluster.pb.h"
#include "server/daemon/etcd_tls.h"

namespace CLI {
class App;
}

namespace lhrs {

struct DaemonOptions {
  std::string config;
  std::string dir;
  std::string secret_file;
  std::string listen = "127.0.0.1:0";
  std::string http = "127.0.0.1:0";  // empty for none
  std::string log_file;
  Tls tls = Tls::kAuto;
  char** arguments = nullptr;  // to start the program again

  // Of a node.
  std::string coordinators;
  std::string advertise;
  std::string domain;
  uint32_t id = 0;

  // Of a coordinator.
  std::string etcd;
  std::string etcd_name = "volume";
  EtcdTlsFiles etcd_tls;
  bool create = false;
  uint32_t first_nodes = 0;
  pb::Settings settings;
};

// `options` must outlive `program`.
CLI::App& add_node_command(CLI::App& program, DaemonOptions& options);
CLI::App& add_coordinator_command(CLI::App& program, DaemonOptions& options);
// Once the flags are parsed: reads the settings file, and checks that nothing is missing.
Status complete_options(CLI::App& command, const DaemonOptions& options);

}  // namespace lhrs
