#pragma once

#include "common/addressing/scheme.h"
#include "proto/cluster.pb.h"

// The schemes that a volume can have. Each layer whose work differs by scheme has an interface
// whose base class is LH*RS, and picks the subclass in its schemes.cc, by a switch over this enum.
namespace lhrs {

enum class SchemeKind : uint8_t { kLhrs, kLhg, kLhs };

Result<SchemeKind> parse_scheme(std::string_view name);
// The settings choose for `blocks` alone.
SchemeKind scheme_of(const pb::Settings& settings, FileId file = FileId::kBlocks);
std::string scheme_name(const pb::Settings& settings, FileId file);
std::string code_name(const pb::Settings& settings, FileId file);

Result<std::unique_ptr<Scheme>> make_scheme(const pb::Settings& settings, GroupId group);

}  // namespace lhrs
