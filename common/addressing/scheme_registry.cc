#include "common/addressing/scheme_registry.h"

#include "common/addressing/lhg/grouping_scheme.h"
#include "common/addressing/lhs/segment_scheme.h"
#include "common/base/spelling.h"

namespace lhrs {

Result<SchemeKind> parse_scheme(std::string_view name) {
  LET(const size_t index, choose_name(name, {"lhrs", "lhg", "lhs"}, "a scheme"));
  return static_cast<SchemeKind>(index);
}

SchemeKind scheme_of(const pb::Settings& settings, FileId file) {
  if (file != FileId::kBlocks) return SchemeKind::kLhrs;
  if (settings.scheme() == "lhg") return SchemeKind::kLhg;
  return settings.scheme() == "lhs" ? SchemeKind::kLhs : SchemeKind::kLhrs;
}

std::string scheme_name(const pb::Settings& settings, FileId file) {
  return file == FileId::kBlocks ? settings.scheme() : "lhrs";
}

std::string code_name(const pb::Settings& settings, FileId file) {
  return file == FileId::kBlocks ? settings.code() : "rs8";
}

Result<std::unique_ptr<Scheme>> make_scheme(const pb::Settings& settings, GroupId group) {
  using Made = std::unique_ptr<Scheme>;
  LET(auto code, make_code(code_name(settings, group.file), group.size, settings.page_size()));
  switch (scheme_of(settings, group.file)) {
    case SchemeKind::kLhg:
      return Made(std::make_unique<GroupingScheme>(std::move(code), group.number));
    case SchemeKind::kLhs:
      return Made(std::make_unique<SegmentScheme>(std::move(code)));
    case SchemeKind::kLhrs:
      break;
  }
  return std::make_unique<Scheme>(std::move(code));
}

}  // namespace lhrs
