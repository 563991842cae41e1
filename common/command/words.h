#pragma once

#include <string>
#include <vector>

#include "proto/wire.pb.h"

// A volume's status for people: on the command line, on the status page and in the log.
namespace lhrs {

const char* health_of(const pb::VolumeStatus& status);
// How many failures the volume tolerates, and what would raise that.
std::string tolerance_in_words(const pb::VolumeStatus& status);
std::string progress_in_words(const pb::Rebuild& rebuild);
const char* state_of(const pb::NodeStatus& node);
// If there are more, those that need attention come first.
std::vector<const pb::NodeStatus*> nodes_to_show(const pb::VolumeStatus& status, size_t most);

}  // namespace lhrs
