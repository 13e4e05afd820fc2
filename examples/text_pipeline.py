"""Texts in a scikit-learn pipeline. It needs the extra [sklearn]."""

from corpus import documents
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from streamhash.sklearn import MinHashClassifier

labels, word_ids = zip(*documents(2000), strict=True)
texts = [" ".join(f"word{word}" for word in words) for words in word_ids]


def tokenise(texts):
    return [text.lower().split() for text in texts]


pipeline = make_pipeline(FunctionTransformer(tokenise), MinHashClassifier(k=500, b=8))
print(f"accuracy {cross_val_score(pipeline, texts, labels, cv=3).mean():.1%} by cross-validation")
